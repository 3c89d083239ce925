// Asking CAs when to renew (RFC 9773). Whatever goes wrong here leaves a certificate to the rule of its lifetime.
// The only writer of advice.json.
import type { X509Certificate } from "node:crypto";
import { setImmediate } from "node:timers/promises";
import type { RenewalInfo } from "../acme/client.ts";
import { groupBy } from "../base/collections.ts";
import { settleEach } from "../base/concurrency.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { readText } from "../base/read.ts";
import { clamp, HOUR, MINUTE, SECOND, withTimeout } from "../base/time.ts";
import { parseChain } from "../pki/certificate.ts";
import { crlUrl } from "../pki/revocation.ts";
import { issuingCa, LONGEST_ARI_AGE } from "../plan/ari.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { recordOrigin } from "../store/certificates.ts";
import type { Entry } from "../store/ledgers.ts";
import { isStored, type Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";
import type { CaContext } from "./authorities.ts";
import { checkCrls, type WantedCrls } from "./crl.ts";

type RenewalEntry = Entry<"advice">;
type Ask = (certificate: X509Certificate) => Promise<RenewalInfo | undefined>;

/** RFC 9773 section 4.3.3 */
const USUAL_WAIT = 6 * HOUR;
const WAIT_AFTER_OUTAGE = HOUR;
const CRL_PAUSE = HOUR;
const TIMEOUT = 10 * SECOND;
const AT_ONCE = 16;

/** For certificates in use: asks their CA, and where ARI does not tell enough, looks at the CRL. Failing to is no error. */
export async function fetchRenewalInfo(context: CaContext, certificates: StoredCertificate[]): Promise<void> {
  const { store, snapshot, authorities, report } = context;
  const providers = authorities.providers();
  const byCa = groupBy(certificates, (certificate) => issuingCa(certificate, snapshot, providers));
  const entries = new Map<string, RenewalEntry>();
  const crls: WantedCrls = new Map();
  await Promise.all(
    [...byCa].map(([provider, issued]) => {
      const ask = asking(context, provider);
      return settleEach(issued, AT_ONCE, async ({ id }) => {
        const answer = await askAbout(context, id, ask);
        if (answer) entries.set(id, answer.entry);
        const { crlToCheck: url, entry } = answer ?? {};
        if (url) crls.set(url, { urgent: entry?.window !== undefined || crls.get(url)?.urgent === true });
      });
    }),
  );
  const checked = await checkCrls(context, crls, new Map([...store.ledgers.advice, ...entries]));
  await store.change("advice", [...entries, ...checked]).catch((error) => warn(report, error));
}

/** A CA that wants a certificate renewed the moment it has issued it would want the same of the next. */
export async function fetchFirstRenewalInfo(context: CaContext, { id }: StoredCertificate): Promise<void> {
  const { store, now, report } = context;
  const origin = store.ledgers.origins.get(id);
  const { entry } = (await askAbout(context, id, asking(context, origin?.provider))) ?? {};
  if (!entry) return;
  const isDueAtOnce = origin?.hasty === 0 && entry.window && entry.window.start <= now();
  try {
    if (isDueAtOnce) await recordOrigin(store, id, { ...origin, hasty: 1 });
    await store.change("advice", [[id, entry]]);
  } catch (error) {
    warn(report, error);
  }
}

export function pruneRenewalInfo(store: Store, snapshot: Snapshot): Promise<void> {
  return store.keepOnly("advice", (id) => isStored(snapshot, id));
}

/** Once a CA is silent or overloaded, that stands as its answer for the rest of its certificates. */
function asking({ authorities, signal }: CaContext, provider: string | undefined): Ask {
  let outage: AcmakeError | undefined;
  return async (leaf) => {
    if (!provider) return undefined;
    if (outage) throw outage;
    const { client, pace } = authorities.at(provider);
    const expired = (): Error => new AcmakeError("unreachable", `${new URL(provider).host} is not answering`);
    try {
      return await withTimeout(TIMEOUT, signal, expired, (limit) => client.renewalInfo(leaf, limit), pace.delay);
    } catch (thrown) {
      const error = asError(thrown);
      if (error.code === "rate-limited" || (error.code === "unreachable" && error.problem?.status !== 500)) {
        outage = error;
      }
      throw error;
    }
  };
}

interface Answer {
  entry: RenewalEntry;
  crlToCheck?: string | undefined;
}

/** Undefined if the run is interrupted. */
async function askAbout({ store, now, signal, report }: CaContext, id: string, ask: Ask): Promise<Answer | undefined> {
  const old = store.ledgers.advice.get(id);
  const entry = (fields: Partial<RenewalEntry>, next: number): RenewalEntry => ({
    ...fields,
    checkedAt: now(),
    nextCheck: clamp(next, now() + MINUTE, now() + LONGEST_ARI_AGE),
  });
  // Reading thousands of certificates in one go would keep signals and challenge requests waiting.
  await setImmediate();
  if (signal.aborted) return undefined;
  try {
    const [leaf] = parseChain(readText(store.path(`certs/${id}/cert`)) ?? "");
    const info = await ask(leaf);
    const byCrl = { crl: crlUrl(leaf), crlCheckedAt: old?.crlCheckedAt };
    if (!info) return { entry: entry(byCrl, now() + LONGEST_ARI_AGE), crlToCheck: byCrl.crl };
    const byAri = entry({ window: chooseMoment(info, old?.window) }, info.retryAt ?? now() + USUAL_WAIT);
    if (info.end > now()) return { entry: byAri };
    // A window that is wholly past is all that Let's Encrypt shows of a revocation.
    const isFresh = Math.abs(now() - (byCrl.crlCheckedAt ?? 0)) < CRL_PAUSE;
    return { entry: { ...byAri, ...byCrl }, crlToCheck: isFresh ? undefined : byCrl.crl };
  } catch (thrown) {
    if (signal.aborted) return undefined;
    const { code, message, retryAt } = asError(thrown);
    report({ type: "info", subject: `certs/${id}`, message: `no renewal information: ${message}` });
    // Only one early retry, or hourly runs would ask a CA that is down about every certificate in every run.
    const wait = code === "unreachable" && !old?.failed ? WAIT_AFTER_OUTAGE : USUAL_WAIT;
    return { entry: entry({ ...old, failed: true }, retryAt ?? now() + wait) };
  }
}

/** A moment is drawn once for each window: drawing again at every check would favour the early ones. */
function chooseMoment(
  { start, end, explanationUrl }: RenewalInfo,
  old: RenewalEntry["window"],
): RenewalEntry["window"] {
  const kept = old?.start === start && old.end === end ? old.renewAt : undefined;
  return {
    start,
    end,
    renewAt: kept ?? start + Math.floor(Math.random() * (end - start)),
    explanation: explanationUrl,
  };
}
