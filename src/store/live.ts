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
    const destination = entry.isSymbolicLink() ? readlinkSync(`${directory}/${entry.name}`) : "";
    links.set(entry.name, /^\.\.\/certs\/([a-z2-7]{52})\/?$/.exec(destination)?.[1] ?? "");
  }
  return links;
}

/** Throws if live/LINK is a directory or file that someone may want. */
export function checkReplaceable(store: Store, link: string): void {
  const stats = lstatSync(store.path(`live/${link}`), { throwIfNoEntry: false });
  if (!stats || stats.isSymbolicLink() || (stats.isFile() && stats.size === 0)) return;
  throw new AcmakeError("damaged", `a ${stats.isDirectory() ? "directory" : "file"} is in the place of this link`, {
    subject: `live/${link}`,
    hint: "move it away and run acmake again; a copy or restore that follows symlinks leaves this behind",
  });
}

export function setLive(store: Store, link: string, id: string): Promise<void> {
  return store.write(`live/${link}`, { link: `../certs/${id}` });
}
