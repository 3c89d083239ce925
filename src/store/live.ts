import { lstatSync, readlinkSync } from "node:fs";
import { join } from "node:path";
import { AcmakeError } from "../base/error.ts";
import { readDirectory } from "../base/read.ts";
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
  throw new AcmakeError("damaged", "a directory is in the place of this link", {
    subject: `live/${link}`,
    hint: "acmake reconcile links it again if it is a restored copy of one in certs/; if not, move it away first",
  });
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
