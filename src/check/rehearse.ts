// Real orders from a test CA. The account is new, so no earlier authorization can stand in for a challenge.
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { settleAll } from "../base/concurrency.ts";
import { type AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { HAS_TURN } from "../challenge/turn.ts";
import type { HookRunner } from "../hooks/run.ts";
import { isDue, planTargets } from "../plan/plan.ts";
import { goOnline, type OnlineOptions } from "../run/online.ts";
import { takeSnapshot } from "../store/snapshot.ts";
import { withStore } from "../store/store.ts";
import type { StoredTarget } from "../store/target-reader.ts";
import { listsType } from "../target/account-records.ts";
import { challengesOf, mapChallenges } from "../target/target.ts";
import { type Finding, finding } from "./finding.ts";

export interface Rehearsal extends Pick<OnlineOptions, "jobs" | "orderTimeout" | "prompter" | "responses"> {
  provider: string;
  /** Those of the real state directory. They get challenge events only, as nothing goes live. */
  hooks: HookRunner;
}

/** Adds a finding for each target's file as its order ends, so that those are kept if the rest is cut short. */
export async function rehearse(
  all: StoredTarget[],
  rehearsal: Rehearsal,
  findings: Map<string, Finding>,
  runtime: Runtime,
): Promise<void> {
  const { provider, hooks, ...options } = rehearsal;
  const targets = all.filter(canRehearse);
  for (const { file } of all.filter((target) => !canRehearse(target))) {
    const message = "not rehearsed: its dns-persist-01 records name your account, and a rehearsal has its own";
    findings.set(file, finding("rehearsal", "warning", { subject: provider, message }));
  }
  const scratch = await mkdtemp(join(tmpdir(), "acmake-rehearsal-"));
  try {
    await withStore({ stateDir: join(scratch, "state") }, runtime, async (store) => {
      const snapshot = {
        ...(await takeSnapshot(store)),
        targets: targets.map((target) => forRehearsal(target, provider)),
      };
      const online = goOnline({ ...runtime, store, snapshot, hooks }, options, HAS_TURN);
      runtime.report({ type: "queued", targets: targets.map(({ file }) => file) });
      const orders = planTargets(snapshot, { now: runtime.now() })
        .filter(isDue)
        .map(async (plan) => {
          try {
            const result = await online.issue(plan);
            if (result.status === "failed") throw result.error;
            findings.set(plan.file, finding("rehearsal", "ok", { subject: provider, message: "issued a certificate" }));
          } catch (error) {
            runtime.signal.throwIfAborted();
            findings.set(plan.file, failure(plan.claim.target, asError(error)));
          }
          runtime.report({ type: "done", target: plan.file });
        });
      await settleAll(orders).finally(() => online.close());
    });
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
}

function failure(target: StoredTarget, error: AcmakeError): Finding {
  const note = "a rehearsal has its own account, and so a dns-account-01 label for which there is no alias or grant";
  const notes = listsType(target, "dns-account-01") ? [note] : [];
  return finding("rehearsal", "failed", error.with({ details: [...error.details, ...notes] }));
}

const NOT_REHEARSED = "dns-persist-01";

function canRehearse(target: StoredTarget): boolean {
  return challengesOf(target).every(({ types }) => types?.join() !== NOT_REHEARSED);
}

/** The same names and challenges, with a key of its own and no real CA's credentials. */
function forRehearsal(target: StoredTarget, provider: string): StoredTarget {
  const { caBundle, agreeTerms, email, profile, preferredProfile } = target.issuers[0];
  const issuer = target.issuers.find((each) => each.provider === provider);
  return {
    ...mapChallenges(target, (each) => ({ ...each, types: each.types?.filter((type) => type !== NOT_REHEARSED) })),
    issuers: [issuer ?? { provider, caBundle, agreeTerms, email, profile, preferredProfile }],
    key: { ...target.key, id: undefined, reuse: false },
    csr: undefined,
  };
}
