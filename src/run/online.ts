// The door to all that a run does over the network. A run with nothing due never loads it.
import { keyedLock } from "../base/concurrency.ts";
import { Authorities, allIssuers } from "../ca/authorities.ts";
import { consult, consultOnNew } from "../ca/renewal-info.ts";
import { revokeMarked } from "../ca/revoke.ts";
import { createSolvers, type Solvers } from "../challenge/solvers.ts";
import { openTransport } from "../net/undici.ts";
import { obtain } from "../order/obtain.ts";
import { withoutWildcard } from "../pki/names.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { collectOrders } from "./collect.ts";
import { journalIn, removeLeftovers } from "./journal.ts";
import type { Run } from "./run.ts";

export interface Online {
  /** Stores a new certificate for the target. Undefined if there was only one to collect, and it is gone. */
  obtain(plan: ValidPlan): Promise<StoredCertificate | undefined>;
  /** Removes the challenge files and records that an earlier run left. */
  removeLeftovers(): Promise<void>;
  /** Downloads the certificates that acmetool ordered and did not get. */
  collectOrders(): Promise<void>;
  /** Asks the CAs about certificates in use, and stores their advice. Failing to is no error. */
  consult(certificates: StoredCertificate[]): Promise<void>;
  consultOnNew(certificate: StoredCertificate): Promise<void>;
  revokeMarked(certificates: StoredCertificate[]): Promise<void>;
  close(): Promise<void>;
}

export interface OnlineRun extends Run {
  authorities: Authorities;
  solvers: Solvers;
}

export function goOnline(offline: Run): Online {
  const { store, snapshot, options, hooks, now, report } = offline;
  const open = options.openTransport ?? openTransport;
  const issuers = allIssuers(snapshot);
  const authorities = new Authorities({ ...options, store, issuers, openTransport: open }, offline);
  const solvers = createSolvers({ now, report, hooks, openTransport: open, journal: journalIn(store) });
  const run: OnlineRun = { ...offline, authorities, solvers };
  // A CA may give two orders for one name the same authorization, which a failure of either would spoil.
  const withNames = keyedLock();
  return {
    obtain: (plan) => withNames(plan.claim.target.requestNames.map(withoutWildcard), () => obtain(run, plan)),
    removeLeftovers: () => removeLeftovers(run),
    collectOrders: () => collectOrders(run),
    consult: (certificates) => consult(run, certificates),
    consultOnNew: (certificate) => consultOnNew(run, certificate),
    revokeMarked: (certificates) => revokeMarked(run, certificates),
    async close() {
      await Promise.all([solvers.close(), authorities.close()]);
    },
  };
}
