// acmetool's challenge-dns-start and challenge-dns-stop events.
import { AcmakeError } from "../../../base/error.ts";
import { warn } from "../../../base/events.ts";
import { callChallengeHooks, type HookAnswers, requirePinnedHooks } from "../../hooks.ts";
import { type Provider, type ProviderContext, SCRIPT_PATIENCE, type TxtRecord } from "../provider.ts";

export function hooks({ hooks: runner, route, report }: ProviderContext): Provider {
  requirePinnedHooks(runner, route);
  const takers = new Map<TxtRecord, string[]>();
  const call = (step: "start" | "stop", { challenge, value }: TxtRecord, signal: AbortSignal): Promise<HookAnswers> => {
    const args = [value, challenge.wildcard ? "wildcard" : ""];
    return callChallengeHooks(runner, route, { event: `challenge-dns-${step}`, name: challenge.name, args }, signal);
  };

  return {
    capacity: "unknown",
    patience: SCRIPT_PATIENCE,
    async add(record, signal) {
      const { handled, errors } = await call("start", record, signal);
      takers.set(
        record,
        handled.map(({ path }) => path),
      );
      const failure = handled.length === 0 ? (errors.shift() ?? nobodyTookIt(route.file)) : undefined;
      for (const error of errors) warn(report, error);
      if (failure) throw failure;
    },
    async remove(record, signal) {
      const { errors } = await call("stop", record, signal);
      for (const error of errors.slice(1)) warn(report, error);
      if (errors[0]) throw errors[0];
    },
    explainMissing: (record) => ({
      details: (takers.get(record) ?? []).map((path) => `the hook ${path} exited 0, which says that it published it`),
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
