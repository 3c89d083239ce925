// acmetool's challenge-dns-start and challenge-dns-stop events.
import { AcmakeError } from "../../../base/error.ts";
import { warn } from "../../../base/events.ts";
import { gather, throwAll } from "../../explain.ts";
import { callChallengeHooks, type HookAnswers, requirePinnedHooks } from "../../hooks.ts";
import { type Provider, type ProviderContext, SCRIPT_PATIENCE, type TxtRecord } from "../provider.ts";

export function hooks({ hooks: runner, route, report }: ProviderContext): Provider {
  requirePinnedHooks(runner, route);
  const starts = new Map<TxtRecord, HookAnswers>();
  const call = (step: "start" | "stop", { challenge, value }: TxtRecord, signal: AbortSignal): Promise<HookAnswers> => {
    const args = [value, challenge.wildcard ? "wildcard" : ""];
    return callChallengeHooks(runner, route, { event: `challenge-dns-${step}`, name: challenge.name, args }, signal);
  };

  return {
    capacity: "unknown",
    patience: SCRIPT_PATIENCE,
    async add(record, signal) {
      const answers = await call("start", record, signal);
      starts.set(record, answers);
      if (answers.handled.length === 0)
        throw gather(answers.errors[0] ?? nobodyTookIt(route.file), answers.errors.slice(1));
      for (const error of answers.errors) warn(report, error);
    },
    async remove(record, signal) {
      const { errors } = await call("stop", record, signal);
      // A hook that fails every event has published nothing.
      throwAll(errors.filter(({ subject }) => !starts.get(record)?.errors.some((error) => error.subject === subject)));
    },
    explainMissing: (record) => ({
      details: starts.get(record)?.handled.map(({ path }) => `the hook ${path} exited 0, as if it had published it`),
      hint:
        "a hook must exit 42 for an event that is not its own; " +
        "if the DNS is only slow, raise request.challenge.dns.propagation-timeout",
    }),
  };
}

function nobodyTookIt(file: string): AcmakeError {
  return new AcmakeError("challenge", "no hook publishes DNS records, and no DNS provider is set", {
    hint: `set request.challenge.dns.provider in ${file} (see docs/dns.md), or install a hook for challenge-dns-start`,
  });
}
