// What the revoke command does.
import { realpathSync, statSync } from "node:fs";
import { basename, dirname } from "node:path";
import { AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { readText } from "../base/read.ts";
import { allIssuers, withAuthorities } from "../ca/authorities.ts";
import { revokeMarked } from "../ca/revoke.ts";
import { certificateFacts, parseChain } from "../pki/certificate.ts";
import { keyId, parseKey } from "../pki/keys.ts";
import { toName } from "../pki/names.ts";
import type { RevocationReason } from "../pki/revocation.ts";
import { claimLinks } from "../plan/claims.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { markForRevocation } from "../store/certificates.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";

/** Revokes what `word` names, and returns the files of the targets that were using it. */
export async function revoke(
  store: Store,
  snapshot: Snapshot,
  word: string,
  reason: RevocationReason | undefined,
  runtime: Runtime,
): Promise<string[]> {
  const named = findCertificates(snapshot, word);
  // A key that has leaked spoils every certificate for it.
  const leaked = new Set(reason === "key-compromise" ? named.map((certificate) => certificate.keyId) : []);
  const spoilt = [...snapshot.certificates.values()].filter((each) => named.includes(each) || leaked.has(each.keyId));
  const issued = spoilt.filter(({ notAfter, placeholder }) => notAfter > runtime.now() && !placeholder);
  if (issued.length === 0) {
    const cause = named.some(({ placeholder }) => placeholder) ? "is only a placeholder" : "has expired";
    throw new AcmakeError("bad-input", `the certificate ${cause}, so there is nothing to revoke`, { subject: word });
  }

  const marked: StoredCertificate[] = [];
  for (const certificate of issued) {
    if (certificate.revocation !== "done") marked.push(await markForRevocation(store, snapshot, certificate, reason));
    else runtime.report({ type: "notice", subject: `certs/${certificate.id}`, message: "was revoked already" });
  }
  await withAuthorities(store, allIssuers(snapshot), runtime, (authorities) =>
    revokeMarked({ ...runtime, store, snapshot, authorities }, marked),
  );
  runtime.signal.throwIfAborted();
  return usersOf(issued, snapshot, runtime);
}

function usersOf(certificates: StoredCertificate[], { live, targets }: Snapshot, { report }: Runtime): string[] {
  const ids = new Set(certificates.map(({ id }) => id));
  const affected = new Set([...live].flatMap(([link, id]) => (ids.has(id) ? link : [])));
  const users = claimLinks(targets).filter(({ links }) => links.some((link) => affected.has(link)));
  const claimed = new Set(users.flatMap(({ links }) => links));
  for (const link of affected) {
    if (claimed.has(link)) continue;
    const message = "no target wants this name, so it still leads to the revoked certificate";
    report({ type: "warning", subject: `live/${link}`, message, hint: "remove it with: acmake cull --retired" });
  }
  const files = users.map(({ target }) => target.file);
  for (const file of files) report({ type: "notice", subject: file, message: "replacing its certificate" });
  return files;
}

/** `word` is a certificate's or a key's ID, a name in live/, or a path. */
function findCertificates({ certificates, live }: Snapshot, word: string): StoredCertificate[] {
  const all = [...certificates.values()];
  const withId = (id: string | undefined): StoredCertificate[] =>
    all.filter((each) => id === each.id || id === each.keyId);
  const [, host = "", label = ""] = /^(.*?)(:[^:]*)?$/.exec(word) ?? [];
  const link = [toName(word), `${toName(host)}${label}`].find((name) => name && live.has(name));
  const known = withId(link ? live.get(link) : word);
  const found = known.length > 0 ? known : atPath(word, all, withId);
  if (found.length > 0) return found;
  // No name is suggested: a revocation cannot be undone, and www1 is as near to www2 as any slip.
  throw new AcmakeError("bad-input", "no certificate in the state directory has this ID, name or path", {
    subject: word,
    hint: "see the certificates with: acmake status",
  });
}

/** A directory or file in certs/ or keys/ is known by its place, and a copy elsewhere by its contents. */
function atPath(
  path: string,
  all: StoredCertificate[],
  withId: (id: string) => StoredCertificate[],
): StoredCertificate[] {
  try {
    const stats = statSync(path, { throwIfNoEntry: false });
    if (!stats) return [];
    const real = realpathSync(path);
    const placed = withId(basename(stats.isDirectory() ? real : dirname(real)));
    if (placed.length > 0 || stats.isDirectory()) return placed;

    const pem = readText(path) ?? "";
    const [block] = /-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----/.exec(pem) ?? [];
    if (!block && pem.includes("PRIVATE KEY")) return withId(keyId(parseKey(pem, path)));
    const facts = certificateFacts(parseChain(block ?? "")[0]);
    return all.filter((each) => each.serial === facts.serial && each.keyId === facts.keyId);
  } catch (error) {
    throw asError(error, path);
  }
}
