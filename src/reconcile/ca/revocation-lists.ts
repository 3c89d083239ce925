// Learning that a CA without ARI has revoked a certificate.
import type { X509Certificate } from "node:crypto";
import { groupBy } from "../../base/collections.ts";
import { limiter } from "../../base/concurrency.ts";
import { AcmakeError, asError } from "../../base/error.ts";
import { MIB } from "../../base/read.ts";
import { findRevoked } from "../../pki/crl.ts";
import { LONGEST_ADVICE } from "../../plan/inquiries.ts";
import { readChain, type StoredCertificate } from "../../store/certificate-reader.ts";
import type { Entry } from "../../store/memory.ts";
import type { OnlineRun } from "../online.ts";

const LARGEST_CRL = 64 * MIB;

/** Few, because each is held in memory whole. */
const AT_ONCE = 2;

type Listed = [id: string, advice: Entry<"advice">];

/** A list is fetched at most daily, and so it is then searched for all the certificates that name it. */
export async function checkRevocationLists(run: OnlineRun, certificates: StoredCertificate[]): Promise<void> {
  const { advice } = run.store.memory;
  const urls = new Set(certificates.map(({ id }) => advice.get(id)?.crl));
  const inTurn = limiter(AT_ONCE);
  const lists = groupBy(advice, ([, { crl }]) => crl);
  await Promise.all([...lists].map(([url, listed]) => url && urls.has(url) && inTurn(() => check(run, url, listed))));
}

async function check(run: OnlineRun, url: string, listed: Listed[]): Promise<void> {
  const { now, signal, report } = run;
  const times = listed.map(([, { crlCheckedAt = 0 }]) => crlCheckedAt);
  const recent = times.find((time) => time <= now() && now() < time + LONGEST_ADVICE);
  const crlCheckedAt = recent ?? now();
  try {
    if (!recent) await search(run, url, listed);
  } catch (error) {
    if (signal.aborted) return;
    report({ type: "info", subject: url, message: `revocation was not checked: ${asError(error).message}` });
  }
  for (const [, advice] of listed) Object.assign(advice, { crlCheckedAt, nextCheck: crlCheckedAt + LONGEST_ADVICE });
}

async function search(
  { store, snapshot, authorities, signal, now }: OnlineRun,
  url: string,
  listed: Listed[],
): Promise<void> {
  const subjects = listed.flatMap(([id, advice]) => {
    const certificate = snapshot.certificates.get(id);
    if (!certificate || certificate.notAfter <= now() || advice.revoked) return [];
    const [leaf, issuer] = readChain(store.root, id).chain;
    return issuer ? [{ leaf, issuer, advice, provider: certificate.provider }] : [];
  });
  if (subjects.length === 0) return;
  const transport = authorities.transportAt(subjects[0]?.provider ?? "");
  const { status, body } = await transport.send({ method: "GET", url, signal, limit: LARGEST_CRL });
  if (status !== 200) throw new AcmakeError("bad-reply", `the server answered with status ${status}`);

  // A CA may keep the URL when it changes its key. The list then says nothing of what the old key signed.
  let failure: unknown;
  const revoked = new Set<X509Certificate>();
  for (const group of groupBy(subjects, ({ issuer }) => issuer.fingerprint256).values()) {
    try {
      const leaves = group.map(({ leaf }) => leaf);
      for (const leaf of group[0] ? findRevoked(body, group[0].issuer, leaves) : []) revoked.add(leaf);
    } catch (error) {
      failure = error;
    }
  }
  for (const { leaf, advice } of subjects)
    if (revoked.has(leaf)) Object.assign(advice, { revoked: true, checkedAt: now() });
  if (failure) throw failure;
}
