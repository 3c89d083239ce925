// Learning that a CA without ARI has revoked a certificate.
import { X509Certificate } from "node:crypto";
import { groupBy } from "../base/collections.ts";
import { limiter } from "../base/concurrency.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { MIB } from "../base/read.ts";
import { findRevoked } from "../pki/revocation.ts";
import { LONGEST_ADVICE } from "../plan/inquiries.ts";
import type { OnlineRun } from "../run/online.ts";
import { readChain, type StoredCertificate } from "../store/certificate-reader.ts";
import type { Entry } from "../store/ledgers.ts";

const LARGEST_CRL = 64 * MIB;

/** Few, because each is held in memory whole. */
const AT_ONCE = 2;

type Listed = [id: string, advice: Entry<"advice">];

/** A list is fetched at most daily, and so it is then searched for all the certificates that name it. */
export async function checkRevocationLists(run: OnlineRun, certificates: StoredCertificate[]): Promise<void> {
  const { advice } = run.store.ledgers;
  const urls = new Set(certificates.map(({ id }) => advice.get(id)?.crl));
  const inTurn = limiter(AT_ONCE);
  const lists = groupBy(advice, ([, { crl }]) => crl);
  await Promise.all([...lists].map(([url, listed]) => url && urls.has(url) && inTurn(() => check(run, url, listed))));
}

async function check(run: OnlineRun, url: string, listed: Listed[]): Promise<void> {
  const { now, signal } = run;
  const times = listed.map(([, { crlCheckedAt = 0 }]) => crlCheckedAt);
  const recent = times.find((time) => time <= now() && now() < time + LONGEST_ADVICE);
  const crlCheckedAt = recent ?? now();
  if (!recent) await tolerate(run, url, () => search(run, url, listed));
  if (signal.aborted) return;
  for (const [, advice] of listed) Object.assign(advice, { crlCheckedAt, nextCheck: crlCheckedAt + LONGEST_ADVICE });
}

async function search(run: OnlineRun, url: string, listed: Listed[]): Promise<void> {
  const { store, snapshot, authorities, signal, now } = run;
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
  for (const [issuer, issued] of groupBy(subjects, (subject) => subject.issuer.toString())) {
    await tolerate(run, url, () => {
      const leaves = issued.map(({ leaf }) => leaf);
      const revoked = new Set(findRevoked(body, new X509Certificate(issuer), leaves));
      for (const { leaf, advice } of issued) {
        if (revoked.has(leaf)) Object.assign(advice, { revoked: true, checkedAt: now() });
      }
    });
  }
}

/** A list that cannot be had or believed changes nothing, and is tried again the next day. */
async function tolerate({ signal, report }: OnlineRun, url: string, work: () => unknown): Promise<void> {
  try {
    await work();
  } catch (error) {
    const message = `revocation was not checked: ${asError(error).message}`;
    if (!signal.aborted) report({ type: "info", subject: url, message });
  }
}
