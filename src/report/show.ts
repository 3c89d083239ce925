// What `show` tells.
import type { AttentionItem } from "../base/attention.ts";
import { unique } from "../base/collections.ts";
import type { Report } from "../base/events.ts";
import { unlessUnreadable } from "../base/read.ts";
import { issuerName, subjectName } from "../pki/certificate.ts";
import { providerOf } from "../plan/origin.ts";
import { isRevoked } from "../plan/urgency.ts";
import { listAttention } from "../run/attention.ts";
import type { Survey } from "../run/survey.ts";
import { readChain, type StoredCertificate } from "../store/certificate-reader.ts";
import type { HistoryEntry } from "../store/history.ts";
import type { Entry } from "../store/ledgers.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Install } from "../target/target.ts";
import { attentionJson, certificateJson, targetJson, timeJson } from "./json.ts";
import type { ShowJson } from "./json-schemas.ts";
import type { Located } from "./locate.ts";
import { historyIfReadable, logJson } from "./log.ts";

/** Enough for a renewal, and for a failure or two with their ends. `log` has the rest. */
const LAST_RUNS = 5;

/** A certificate, and all that is on record about it. */
export interface WholeCertificate extends StoredCertificate {
  revoked: boolean;
  chain: { subject: string; issuer: string; notAfter: number }[];
  origin: Entry<"origins"> | undefined;
  renewalInfo: Entry<"advice"> | undefined;
}

export interface Details extends Located, Pick<Survey, "snapshot" | "now"> {
  certificate: WholeCertificate | undefined;
  copies: Install[];
  attention: AttentionItem[];
  /** Undefined for a user who may not read the log. */
  entries: HistoryEntry[] | undefined;
}

export function gatherDetails(located: Located, survey: Survey, report: Report): Details {
  const { plan, certificate } = located;
  const { stateDir, snapshot, now } = survey;
  const plans = plan ? [plan] : [];
  const attention = listAttention({ ...survey, plans, only: new Set(plans.map(({ file }) => file)) });
  const history = historyIfReadable(stateDir, report);
  return {
    ...located,
    snapshot,
    now,
    certificate: certificate && wholeCertificate(certificate, stateDir, snapshot),
    copies: plan && plan.state !== "invalid" ? plan.claim.target.install : [],
    attention: attention.filter(({ kind }) => kind !== "alerts"),
    entries: history && lastEntries(history, located),
  };
}

function wholeCertificate(certificate: StoredCertificate, stateDir: string, snapshot: Snapshot): WholeCertificate {
  const { id } = certificate;
  // Without the lock, `cull` may have removed it by now.
  const issuers = unlessUnreadable(() => readChain(stateDir, id).chain.slice(1)) ?? [];
  return {
    ...certificate,
    provider: certificate.placeholder ? undefined : providerOf(certificate, snapshot),
    revoked: isRevoked(certificate, snapshot),
    chain: issuers.map((each) => ({
      subject: subjectName(each),
      issuer: issuerName(each),
      notAfter: Date.parse(each.validTo),
    })),
    origin: snapshot.ledgers.origins.get(id),
    renewalInfo: snapshot.ledgers.advice.get(id),
  };
}

/** Unlike `log NAME`, this leaves out the name's other labels. */
function lastEntries(history: HistoryEntry[], { link, plan }: Located): HistoryEntry[] {
  const own = new Set([link, ...(plan && plan.state !== "invalid" ? plan.claim.links : [])]);
  const entries = history.filter(
    ({ target, links }) => (plan && target === plan.file) || (links?.some((each) => own.has(each)) ?? !target),
  );
  const runs = new Set(unique(entries.map(({ run }) => run)).slice(-LAST_RUNS));
  return entries.filter(({ run }) => runs.has(run));
}

export function showJson(details: Details): ShowJson {
  const { link = null, plan, certificate, paths = null, copies, otherLinks, attention, entries, snapshot } = details;
  return {
    link,
    target: plan ? targetJson(plan, snapshot) : null,
    certificate: certificate ? wholeCertificateJson(certificate) : null,
    paths,
    copies: copies.map(({ path, contents }) => ({ path, contents })),
    otherLinks,
    attention: attention.map(attentionJson),
    entries: entries ? logJson(entries).entries : null,
  };
}

function wholeCertificateJson(certificate: WholeCertificate): ShowJson["certificate"] {
  const { key, chain, provider = null, origin, renewalInfo } = certificate;
  return {
    ...certificateJson(certificate, certificate.revoked),
    rsaSize: key?.type === "rsa" ? key.size : null,
    ecdsaCurve: key?.type === "ecdsa" ? key.curve : null,
    chain: chain.map((each) => ({ ...each, notAfter: timeJson(each.notAfter) })),
    provider,
    profile: origin?.profile ?? null,
    obtainedAt: origin ? timeJson(origin.obtainedAt) : null,
    challenge: origin?.challenge ?? null,
    renewalWindow: renewalInfo?.window
      ? {
          start: timeJson(renewalInfo.window.start),
          end: timeJson(renewalInfo.window.end),
          explanation: renewalInfo.window.explanation ?? null,
          checkedAt: timeJson(renewalInfo.checkedAt),
        }
      : null,
  };
}
