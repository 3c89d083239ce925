// Asking CAs when to renew (RFC 9773). Whatever goes wrong here leaves a certificate to the rule of its lifetime.
import type { X509Certificate } from "node:crypto";
import { setImmediate } from "node:timers/promises";
import type { RenewalInfo } from "../acme/client.ts";
import { groupBy } from "../base/collections.ts";
import { limiter } from "../base/concurrency.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { readText } from "../base/read.ts";
import { clamp, HOUR, MINUTE, SECOND, withTimeout } from "../base/time.ts";
import { parseChain } from "../pki/certificate.ts";
import { crlUrl } from "../pki/revocation.ts";
import { issuingCa, LONGEST_ADVICE } from "../plan/inquiries.ts";
import type { OnlineRun } from "../run/online.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import type { Entry } from "../store/ledgers.ts";
import { checkRevocationLists } from "./crl.ts";

type Advice = Entry<"advice">;
type Ask = (certificate: X509Certificate) => Promise<RenewalInfo | undefined>;

/** RFC 9773 section 4.3.3 */
const USUAL_WAIT = 6 * HOUR;
const WAIT_AFTER_OUTAGE = HOUR;
const TIMEOUT = 10 * SECOND;
const AT_ONCE = 16;

/** Brings the advice on certificates in use up to date: from their CA, or where that offers none, from its CRL. */
export async function consult(run: OnlineRun, certificates: StoredCertificate[]): Promise<void> {
  const providers = run.authorities.providers();
  const byCa = groupBy(certificates, (certificate) => issuingCa(certificate, run.snapshot, providers));
  const unadvised: StoredCertificate[] = [];
  await Promise.all(
    [...byCa].flatMap(([provider, issued]) => {
      const [ask, inTurn] = [asking(run, provider), limiter(AT_ONCE)];
      return issued.map(async (certificate) => {
        if (await inTurn(() => update(run, certificate, ask))) unadvised.push(certificate);
      });
    }),
  );
  await checkRevocationLists(run, unadvised);
  await run.store.save("advice").catch((error) => warn(run.report, error));
}

/** A CA that wants a certificate renewed the moment it has issued it would want the same of the next. */
export async function consultOnNew(run: OnlineRun, certificate: StoredCertificate): Promise<void> {
  const { store, now, report } = run;
  const origin = store.ledgers.origins.get(certificate.id);
  await update(run, certificate, asking(run, origin?.provider));
  const window = store.ledgers.advice.get(certificate.id)?.window;
  try {
    if (origin?.hasty === 0 && window && window.start <= now()) {
      origin.hasty = 1;
      await store.save("origins");
    }
    await store.save("advice");
  } catch (error) {
    warn(report, error);
  }
}

/** Once a CA is silent or overloaded, that stands as its answer for the rest of its certificates. */
function asking({ authorities, signal }: OnlineRun, provider: string | undefined): Ask {
  let outage: AcmakeError | undefined;
  return async (leaf) => {
    if (!provider) return undefined;
    if (outage) throw outage;
    const { client } = authorities.at(provider);
    const expired = (): Error => new AcmakeError("unreachable", `${new URL(provider).host} is not answering`);
    try {
      return await withTimeout(TIMEOUT, signal, expired, (limit) => client.renewalInfo(leaf, limit));
    } catch (thrown) {
      const error = asError(thrown);
      if (error.code === "rate-limited" || (error.code === "unreachable" && error.problem?.status !== 500)) {
        outage = error;
      }
      throw error;
    }
  };
}

/** Returns whether it is left to a CRL to say more. */
async function update(run: OnlineRun, { id }: StoredCertificate, ask: Ask): Promise<boolean> {
  const { store, now, signal, report } = run;
  const old = store.ledgers.advice.get(id);
  const note = (advice: Partial<Advice>, next: number): void => {
    const nextCheck = clamp(next, now() + MINUTE, now() + LONGEST_ADVICE);
    store.ledgers.advice.set(id, { ...advice, checkedAt: now(), nextCheck });
  };
  // Reading thousands of certificates in one go would keep signals and challenge requests waiting.
  await setImmediate();
  if (signal.aborted) return false;
  try {
    const [leaf] = parseChain(readText(store.path(`certs/${id}/cert`)) ?? "");
    const info = await ask(leaf);
    const crl = info ? undefined : crlUrl(leaf);
    if (info) note({ window: chooseMoment(info, old?.window) }, info.retryAt ?? now() + USUAL_WAIT);
    else note({ crl, crlCheckedAt: old?.crlCheckedAt }, now() + LONGEST_ADVICE);
    return crl !== undefined;
  } catch (thrown) {
    if (signal.aborted) return false;
    const { code, message, retryAt } = asError(thrown);
    report({ type: "info", subject: `certs/${id}`, message: `no renewal advice: ${message}` });
    note({ ...old }, retryAt ?? now() + (code === "unreachable" ? WAIT_AFTER_OUTAGE : USUAL_WAIT));
    return false;
  }
}

/** A moment is drawn once for each window: drawing again at every look would favour the early ones. */
function chooseMoment({ start, end, explanationUrl }: RenewalInfo, old: Advice["window"]): Advice["window"] {
  const kept = old?.start === start && old.end === end ? old.renewAt : undefined;
  return {
    start,
    end,
    renewAt: kept ?? start + Math.floor(Math.random() * (end - start)),
    explanation: explanationUrl,
  };
}
