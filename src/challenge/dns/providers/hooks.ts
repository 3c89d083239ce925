// acmetool's challenge-dns-start and challenge-dns-stop events.
import { AcmakeError } from "../../../base/error.ts";
import { warn } from "../../../base/events.ts";
import { SECOND } from "../../../base/time.ts";
import { suggestProvider } from "../../choice.ts";
import { throwAll } from "../../explain.ts";
import { type HookAnswers, type HookChallenge, startHooks, stopHooks } from "../../hooks.ts";
import type { Provider, ProviderContext, TxtRecord } from "../provider.ts";
import { labelHint, recordVariables } from "../variables.ts";

export function hooks({ hooks: runner, route, report }: ProviderContext): Provider {
  const starts = new Map<TxtRecord, HookAnswers>();
  return {
    capacity: "unknown",
    // A hook has to wait for its record itself, so one that is nowhere soon afterwards was never published.
    firstSeenWithin: 30 * SECOND,
    async add(record, signal) {
      const answers = await startHooks(runner, route, forHooks(record), signal);
      starts.set(record, answers);
      if (answers.handled.length === 0)
        throwAll(answers.errors.length > 0 ? answers.errors : [untaken(route.file, record)]);
      for (const error of answers.errors) warn(report, error);
    },
    remove: async (record) => throwAll(await stopHooks(runner, route, forHooks(record), starts.get(record))),
    explainMissing: (record) => ({
      details: starts.get(record)?.handled.map(({ path }) => `the hook ${path} exited 0, as if it had published it`),
      hint:
        `${labelHint(record) ?? "a hook must exit 42 for an event that is not its own"}; ` +
        "if the DNS is only slow, raise request.challenge.dns.propagation-timeout",
    }),
  };
}

function forHooks(record: TxtRecord): HookChallenge {
  const { name, wildcard } = record.challenge;
  return { kind: "dns", name, args: [record.value, wildcard ? "wildcard" : ""], variables: recordVariables(record) };
}

function untaken(file: string, { challenge }: TxtRecord): AcmakeError {
  const { details, hint } = suggestProvider(file);
  // For other names this is mostly a footnote to a failure of http-01.
  const facts = { details: challenge.wildcard ? details : [], hint };
  return new AcmakeError("challenge", "no hook publishes DNS records, and no DNS provider is set", facts);
}
