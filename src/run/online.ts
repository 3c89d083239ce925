// All that a run does over the network. A run with nothing due never loads it.
import { remember } from "../base/collections.ts";
import { keyedLock, limiter } from "../base/concurrency.ts";
import { DEFAULT_JOBS, DEFAULT_ORDER_TIMEOUT } from "../base/defaults.ts";
import type { Runtime } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";
import { Authorities, allIssuers } from "../ca/authorities.ts";
import { Limits } from "../ca/limits.ts";
import { fetchFirstRenewalInfo, fetchRenewalInfo } from "../ca/renewal-info.ts";
import { revokeMarked } from "../ca/revoke.ts";
import { createSolvers } from "../challenge/solvers.ts";
import { type TakeTurn, turnsForRun } from "../challenge/turn.ts";
import type { HookRunner } from "../hooks/run.ts";
import type { OpenTransport } from "../net/transport.ts";
import * as undici from "../net/undici.ts";
import type { OrderContext } from "../order/attempt.ts";
import { type IssueResult, issue } from "../order/issue.ts";
import { type Retest, retest } from "../order/retest.ts";
import { withoutWildcard } from "../pki/names.ts";
import { nameSet } from "../plan/limits.ts";
import { type DuePlan, planTarget, type ValidPlan } from "../plan/plan.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import { challengesOf, hasCallLimit } from "../target/target.ts";
import { collectAcmetoolOrders, journalIn, removeLeftAnswers } from "./leftovers.ts";

export interface OnlineOptions {
  /** Renew the named targets now. */
  force?: boolean | undefined;
  /** Nobody is watching: unless targets are named, those that failed wait out their back-off. */
  batch?: boolean | undefined;
  /** Orders at a time, for each CA. */
  jobs?: number | undefined;
  orderTimeout?: number | undefined;
  lockTimeout?: number | undefined;
  /** Asks about terms and a contact address when an account is registered. */
  prompter?: Prompter | undefined;
  /** The same from the response file alone, for when the targets have already agreed to the terms. */
  responses?: Prompter | undefined;
  /** For a caller that keeps its connections from one run to the next. */
  openTransport?: OpenTransport | undefined;
}

export interface Online {
  issue(plan: DuePlan): Promise<IssueResult>;
  retest(retests: Retest[]): Promise<void>;
  removeLeftAnswers(): Promise<void>;
  collectAcmetoolOrders(): Promise<void>;
  fetchRenewalInfo(certificates: StoredCertificate[]): Promise<void>;
  fetchFirstRenewalInfo(certificate: StoredCertificate): Promise<void>;
  revokeMarked(certificates: StoredCertificate[]): Promise<void>;
  close(): Promise<void>;
}

export function goOnline(
  run: Runtime & { store: Store; snapshot: Snapshot; hooks: HookRunner },
  options: OnlineOptions,
  takeTurn: TakeTurn = turnsForRun(run, run.store.root, options.lockTimeout),
): Online {
  const { store, snapshot, hooks, now, signal, report } = run;
  const {
    force = false,
    batch = false,
    orderTimeout = DEFAULT_ORDER_TIMEOUT,
    openTransport = undici.openTransport,
  } = options;
  const authorities = new Authorities({ ...options, store, openTransport, issuers: allIssuers(snapshot) }, run);
  const solvers = createSolvers({ now, signal, report, hooks, openTransport }, journalIn(store), takeTurn);
  const context: OrderContext = {
    now,
    signal,
    report,
    store,
    snapshot,
    authorities,
    limits: new Limits(run),
    solvers,
    force,
    batch,
    orderTimeout,
    httpTested: new Set(),
  };
  // A CA may give two targets with a name in common the same authorization, or even the same order.
  const withNames = keyedLock();
  // Orders that may wait for a DNS provider's limit on calls leave some of --jobs to other targets.
  const rationed = limiter(Math.max(1, Math.floor((options.jobs ?? DEFAULT_JOBS) * 0.75)));
  const obtained = new Map<string, StoredCertificate[]>();

  /** Targets that differ only in names under their wildcard order the same, and a CA allows few such duplicates. */
  async function issueOnce(plan: DuePlan): Promise<IssueResult> {
    const { claim, covering } = plan;
    const alike = remember(obtained, nameSet(claim.target), () => []);
    const replan = (): ValidPlan => planTarget(claim, [...covering, ...alike], snapshot, { now: now(), force });
    if (alike.length > 0 && replan().state === "ok") return { status: "nothing" };
    const mayWait = challengesOf(claim.target).some(hasCallLimit);
    const result = await (mayWait ? rationed(() => issue(context, plan)) : issue(context, plan));
    if (result.status === "issued") alike.push(result.certificate);
    return result;
  }

  return {
    issue: (plan) => withNames(plan.claim.target.requestNames.map(withoutWildcard), () => issueOnce(plan)),
    retest: (retests) => retest(context, retests),
    removeLeftAnswers: () => removeLeftAnswers(context),
    collectAcmetoolOrders: () => collectAcmetoolOrders(context),
    fetchRenewalInfo: (certificates) => fetchRenewalInfo(context, certificates),
    fetchFirstRenewalInfo: (certificate) => fetchFirstRenewalInfo(context, certificate),
    revokeMarked: (certificates) => revokeMarked(context, certificates),
    async close() {
      await Promise.all([solvers.close(), authorities.close()]);
    },
  };
}
