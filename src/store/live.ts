import { lstatSync, readlinkSync } from "node:fs";
import { join, resolve } from "node:path";
import { AcmakeError } from "../base/error.ts";
import { readDirectory, readText, unlessUnreadable } from "../base/read.ts";
import { shellWord } from "../base/text.ts";
import { hashId } from "../pki/id.ts";
import type { StoredCertificate } from "./certificate-reader.ts";
import type { Store } from "./store.ts";

/** For each entry of live/, the ID of its certificate; "" if it is not a link into certs/. */
export function readLive(root: string): Map<string, string> {
  const directory = join(root, "live");
  const links = new Map<string, string>();
  for (const entry of readDirectory(directory)) {
    if (entry.name.startsWith(".")) continue;
    const destination = entry.isSymbolicLink() ? readlinkSync(`${directory}/${entry.name}`) : "";
    links.set(entry.name, /^\.\.\/certs\/([a-z2-7]{52})\/?$/.exec(destination)?.[1] ?? "");
  }
  return links;
}

/** Throws if live/LINK is a directory, which servers may be reading from. */
export function checkReplaceable(root: string, link: string): void {
  if (!lstatSync(join(root, "live", link), { throwIfNoEntry: false })?.isDirectory()) return;
  const paths = [link, `.${link}.old`].map((name) => shellWord(resolve(root, "live", name)));
  throw new AcmakeError("damaged", "a directory is in the place of this link", {
    subject: `live/${link}`,
    hint: `servers may be reading it, so move it away and link in one go: mv ${paths.join(" ")} && acmake reconcile`,
  });
}

/** The certificate in certs/ whose directory a restore has copied to `path`, if there is one. */
export function originalOf(
  root: string,
  path: string,
  certificates: ReadonlyMap<string, StoredCertificate>,
): StoredCertificate | undefined {
  const read = (file: string): string | undefined => unlessUnreadable(() => readText(join(root, file)));
  const certificate = certificates.get(hashId(read(`${path}/url`)?.trim() ?? ""));
  const chain = certificate && read(`certs/${certificate.id}/fullchain`);
  return chain !== undefined && chain === read(`${path}/fullchain`) ? certificate : undefined;
}

/** Returns where a file that was in the link's place went. */
export async function setLive(store: Store, link: string, id: string): Promise<string | undefined> {
  const path = `live/${link}`;
  const old = lstatSync(store.path(path), { throwIfNoEntry: false });
  const aside = old?.isFile() && old.size > 0 ? await store.setAside(path) : undefined;
  await store.write(path, { link: `../certs/${id}` });
  return aside;
}

export function leadsTo(store: Store, link: string, id: string): boolean {
  const path = store.path(`live/${link}`);
  return (
    lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink() === true && readlinkSync(path) === `../certs/${id}`
  );
}
