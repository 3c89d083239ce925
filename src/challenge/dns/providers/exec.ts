// Scripts written for lego's exec provider, certbot's manual hooks or dehydrated.
import { orElse, programHint } from "../../../base/confinement.ts";
import { AcmakeError } from "../../../base/error.ts";
import { programOf } from "../needs.ts";
import { type ProgramResult, runProgram } from "../program.ts";
import type { Provider, ProviderContext, SettingsOf, TxtRecord } from "../provider.ts";
import { labelHint, recordVariables } from "../variables.ts";

type Step = "add" | "remove";

export function exec(settings: SettingsOf<"exec">, context: ProviderContext): Provider {
  const { style = "lego", command } = settings;
  const { route, challenges, report } = context;
  const cleanup = settings["cleanup-command"] ?? (style === "certbot" ? undefined : command);
  const raw = (route.challenge.env.EXEC_MODE ?? process.env.EXEC_MODE) === "RAW";
  const runs = new Map<TxtRecord, ProgramResult>();
  const calls: TxtRecord[] = [];

  function argumentsFor(step: Step, { challenge, name, value }: TxtRecord): string[] {
    const { name: domain, token, keyAuthorization } = challenge;
    if (style === "dehydrated") return [step === "add" ? "deploy_challenge" : "clean_challenge", domain, token, value];
    const verb = step === "add" ? "present" : "cleanup";
    return raw ? [verb, "--", domain, token, keyAuthorization] : [verb, `${name}.`, value];
  }

  function certbotEnv(step: Step, record: TxtRecord): Record<string, string> {
    if (!calls.includes(record)) calls.push(record);
    const all = challenges.map(({ name }) => name).join();
    return {
      CERTBOT_DOMAIN: record.challenge.name,
      CERTBOT_ALL_DOMAINS: all,
      // Newer certbots have these names for the two above.
      CERTBOT_IDENTIFIER: record.challenge.name,
      CERTBOT_ALL_IDENTIFIERS: all,
      CERTBOT_VALIDATION: record.value,
      CERTBOT_REMAINING_CHALLENGES: String(challenges.length - calls.indexOf(record) - 1),
      ...(step === "remove" && { CERTBOT_AUTH_OUTPUT: runs.get(record)?.stdout.trim() ?? "" }),
    };
  }

  async function call(step: Step, program: string, record: TxtRecord, signal: AbortSignal): Promise<void> {
    const variables = recordVariables(record);
    // certbot gives its hooks to the shell, and all that varies in the environment.
    const run = await (style === "certbot"
      ? runProgram(context, ["/bin/sh", "-c", program], signal, { ...variables, ...certbotEnv(step, record) })
      : runProgram(context, [program, ...argumentsFor(step, record)], signal, variables));
    if (step === "add") runs.set(record, run);
    const message = `${nameOf(step)} ${run.ending}`;
    if (run.status === 0 || (style === "certbot" && step === "add" && mayHaveWorked(run))) {
      return report({
        type: run.status === 0 ? "debug" : "info",
        subject: record.challenge.name,
        message,
        details: run.output,
      });
    }
    const hint = `correct it, or set request.challenge.dns.style if it was not written for ${style}`;
    throw new AcmakeError("hook", message, { details: run.output, hint: orElse(programHint(run.output), hint) });
  }

  /** A shell command may have a secret among its words. */
  function nameOf(step: Step): string {
    const program = step === "add" ? command : (cleanup ?? command);
    return `the DNS command ${style === "certbot" ? programOf(program) : program}`;
  }

  return {
    capacity: "unknown",
    add: (record, signal) => call("add", command, record, signal),
    remove: async (record, signal) => (cleanup ? call("remove", cleanup, record, signal) : undefined),
    explainMissing(record) {
      const { ending, output = [] } = runs.get(record) ?? {};
      const fault = ((style !== "lego" || raw) && labelHint(record)) || `check that it is written for ${style}`;
      const hint = `${fault}; if the DNS is only slow, raise request.challenge.dns.propagation-timeout`;
      return { details: [`${nameOf("add")} ${ending}`, ...output], hint: orElse(programHint(output), hint) };
    },
  };
}

/** certbot ignores a hook's status, and scripts that end in a false test rely on it. The shell's own begin at 126. */
function mayHaveWorked({ status }: ProgramResult): boolean {
  return status !== undefined && status < 126;
}
