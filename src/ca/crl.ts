// Learning that a CA without ARI has revoked a certificate.
import { X509Certificate } from "node:crypto";
import { groupBy } from "../base/collections.ts";
import { settleEach } from "../base/concurrency.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { MIB } from "../base/read.ts";
import { findRevoked } from "../pki/revocation.ts";
import { LONGEST_ARI_AGE } from "../plan/ari.ts";
import { readChain } from "../store/certificate-reader.ts";
import type { Entry } from "../store/ledgers.ts";
import type { CaContext } from "./authorities.ts";

const LARGEST_CRL = 64 * MIB;

/** Few, because each is held in memory whole. */
const AT_ONCE = 2;

type Listed = [id: string, entry: Entry<"advice">];

/**
 * Gives new entries for the certificates that name one of the `urls`. A list is fetched at most daily, and so it is then
 * searched for all of them, whether or not they were due for a check.
 */
export async function checkCrls(context: CaContext, urls: Set<string>, entries: Iterable<Listed>): Promise<Listed[]> {
  const byUrl = groupBy(entries, ([, { crl }]) => crl);
  return (await settleEach([...urls], AT_ONCE, (url) => check(context, url, byUrl.get(url) ?? []))).flat();
}

async function check(context: CaContext, url: string, listed: Listed[]): Promise<Listed[]> {
  const { now, signal } = context;
  const times = listed.map(([, { crlCheckedAt = 0 }]) => crlCheckedAt);
  const recent = times.find((time) => time <= now() && now() < time + LONGEST_ARI_AGE);
  const crlCheckedAt = recent ?? now();
  const revoked = new Set(recent ? [] : await search(context, url, listed).catch((error) => skip(context, url, error)));
  if (signal.aborted) return [];
  const checked = { crlCheckedAt, nextCheck: crlCheckedAt + LONGEST_ARI_AGE };
  return listed.map(([id, entry]) => [
    id,
    { ...entry, ...checked, ...(revoked.has(id) && { revoked: true, checkedAt: now() }) },
  ]);
}

/** The IDs of the certificates that are on the list. */
async function search(context: CaContext, url: string, listed: Listed[]): Promise<string[]> {
  const { store, snapshot, authorities, signal, now } = context;
  const subjects = listed.flatMap(([id, { revoked }]) => {
    const certificate = snapshot.certificates.get(id);
    if (!certificate || certificate.notAfter <= now() || revoked) return [];
    const [leaf, issuer] = readChain(store.root, id).chain;
    return issuer ? [{ id, leaf, issuer, provider: certificate.provider }] : [];
  });
  if (subjects.length === 0) return [];
  const transport = authorities.transportAt(subjects[0]?.provider ?? "");
  const { status, body } = await transport.send({ method: "GET", url, signal, limit: LARGEST_CRL });
  if (status !== 200) throw new AcmakeError("bad-reply", `the server answered with status ${status}`);

  // A CA may keep the URL when it changes its key. The list then says nothing of what the old key signed.
  return [...groupBy(subjects, (subject) => subject.issuer.toString())].flatMap(([issuer, issued]) => {
    try {
      const leaves = issued.map(({ leaf }) => leaf);
      const revoked = new Set(findRevoked(body, new X509Certificate(issuer), leaves));
      return issued.filter(({ leaf }) => revoked.has(leaf)).map(({ id }) => id);
    } catch (error) {
      return skip(context, url, error);
    }
  });
}

/** A list that cannot be had or believed names no certificate, and is tried again the next day. */
function skip({ signal, report }: CaContext, url: string, error: unknown): string[] {
  const message = `revocation was not checked: ${asError(error).message}`;
  if (!signal.aborted) report({ type: "info", subject: url, message });
  return [];
}
