// Learning from its CRL that a certificate is revoked, and why.
import { X509Certificate } from "node:crypto";
import { groupBy } from "../base/collections.ts";
import { settleEach } from "../base/concurrency.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { MIB } from "../base/read.ts";
import { findRevoked, type RevocationReason } from "../pki/revocation.ts";
import { LONGEST_ARI_AGE } from "../plan/ari.ts";
import { readChain } from "../store/certificate-reader.ts";
import { blockKey } from "../store/keys.ts";
import type { Entry } from "../store/ledgers.ts";
import type { CaContext } from "./authorities.ts";

const LARGEST_CRL = 64 * MIB;

/** Few, because each is held in memory whole. */
const AT_ONCE = 2;

type Listed = [id: string, entry: Entry<"advice">];
type Revocation = [id: string, reason: RevocationReason | undefined];

/** By URL, the lists to search. One that is `urgent` is fetched even if that was done within the day. */
export type WantedCrls = Map<string, { urgent: boolean }>;

/**
 * Gives new entries for the certificates that name one of the lists. A list is searched for all of them, whether or not
 * they were due for a check.
 */
export async function checkCrls(context: CaContext, wanted: WantedCrls, entries: Iterable<Listed>): Promise<Listed[]> {
  const byUrl = groupBy(entries, ([, { crl }]) => crl);
  const checking = settleEach([...wanted], AT_ONCE, ([url, { urgent }]) =>
    check(context, url, urgent, byUrl.get(url) ?? []),
  );
  return (await checking).flat();
}

async function check(context: CaContext, url: string, urgent: boolean, listed: Listed[]): Promise<Listed[]> {
  const { now, signal } = context;
  const times = urgent ? [] : listed.map(([, { crlCheckedAt = 0 }]) => crlCheckedAt);
  const recent = times.find((time) => time <= now() && now() < time + LONGEST_ARI_AGE);
  const crlCheckedAt = recent ?? now();
  const revoked = new Map(recent ? [] : await search(context, url, listed).catch((error) => skip(context, url, error)));
  if (signal.aborted) return [];
  await blockCompromisedKeys(context, revoked);
  return listed.map(([id, entry]) => {
    const nextCheck = entry.window ? entry.nextCheck : crlCheckedAt + LONGEST_ARI_AGE;
    const found = revoked.has(id) && { revoked: true, reason: revoked.get(id), checkedAt: now() };
    return [id, { ...entry, crlCheckedAt, nextCheck, ...found }];
  });
}

async function blockCompromisedKeys(
  { store, snapshot, now, report }: CaContext,
  revoked: Iterable<Revocation>,
): Promise<void> {
  for (const [id, reason] of revoked) {
    const keyId = reason === "key-compromise" && snapshot.certificates.get(id)?.keyId;
    if (keyId) await blockKey(store, keyId, { at: now(), cause: "compromised" }).catch((error) => warn(report, error));
  }
}

async function search(context: CaContext, url: string, listed: Listed[]): Promise<Revocation[]> {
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
      const revoked = findRevoked(body, new X509Certificate(issuer), leaves);
      return issued.filter(({ leaf }) => revoked.has(leaf)).map(({ id, leaf }): Revocation => [id, revoked.get(leaf)]);
    } catch (error) {
      return skip(context, url, error);
    }
  });
}

/** A list that cannot be had or believed names no certificate, and is tried again at the next check. */
function skip({ signal, report }: CaContext, url: string, error: unknown): Revocation[] {
  const message = `revocation was not checked: ${asError(error).message}`;
  if (!signal.aborted) report({ type: "info", subject: url, message });
  return [];
}
