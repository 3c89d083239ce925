// Finds the places where a restore may have left a copy instead of a link. Every run does this, so it reads no file.
import { lstatSync, type Stats } from "node:fs";
import { unlessUnreadable } from "../base/read.ts";
import { linkName } from "../target/target.ts";
import type { StoredCertificate } from "./certificate-reader.ts";
import type { Targets } from "./target-reader.ts";

export interface LostLinks {
  /** live/NAME */
  live: string[];
  /** certs/ID/privkey */
  keys: [path: string, keyId: string][];
  /** certs/ID/account */
  accounts: string[];
}

interface Contents extends Pick<Targets, "targets"> {
  live: Map<string, string>;
  certificates: Map<string, StoredCertificate>;
}

/** `extras` has, by certs/ID, the entries that are no links. */
export function findLostLinks(root: string, found: Contents, extras: Map<string, string[]>): LostLinks | undefined {
  const stat = (path: string): Stats | undefined => unlessUnreadable(() => lstatSync(`${root}/${path}`));
  const lost: LostLinks = { live: [], keys: [], accounts: [] };
  // What no target asks for is somebody's own, and no run would make its link again after a crash.
  for (const { names, label } of found.targets) {
    for (const link of names.map((name) => linkName(name, label))) {
      if (found.live.get(link) === "" && stat(`live/${link}`)?.isDirectory()) lost.live.push(`live/${link}`);
    }
  }
  for (const { id, keyId } of found.certificates.values()) {
    const [directory, key] = [`certs/${id}`, `certs/${id}/privkey`];
    const names = extras.get(directory);
    if (names?.includes("privkey") && !isGivenAway(stat(key), [stat(directory), stat(`keys/${keyId}/privkey`)])) {
      lost.keys.push([key, keyId]);
    }
    if (names?.includes("account")) lost.accounts.push(`${directory}/account`);
  }
  return Object.values(lost).some((paths) => paths.length > 0) ? lost : undefined;
}

/** A copy with an owner or a group of its own was made for a server, which could not follow a link into keys/. */
function isGivenAway(copy: Stats | undefined, usual: (Stats | undefined)[]): boolean {
  const differs = (id: "uid" | "gid"): boolean => usual.every((other) => other?.[id] !== copy?.[id]);
  return copy !== undefined && (differs("uid") || ((copy.mode & 0o040) !== 0 && differs("gid")));
}
