// From version 12 on, `npm install --global` neither links manual pages nor lets a package do so. So quickstart does.
import { accessSync, constants, lstatSync, realpathSync } from "node:fs";
import { dirname, relative } from "node:path";
import { nearestExisting } from "../base/read.ts";
import { ensureDirectory, symlink } from "../base/write.ts";
import type { Step } from "./interview.ts";

/** Makes the link that older versions of npm make, and that every version removes with the package. */
export function linkManual(): Step[] {
  const missing = findMissingLink();
  if (!missing) return [];
  const { link, page } = missing;
  return [
    async () => {
      await ensureDirectory(dirname(link));
      await symlink(relative(dirname(link), page), link);
      return `Linked the manual page ${link}`;
    },
  ];
}

/** Undefined unless npm installed this acmake globally, and this user can add the link. */
function findMissingLink(): { link: string; page: string } | undefined {
  try {
    const dist = dirname(realpathSync(process.argv[1] ?? ""));
    const [, prefix] = /^(.*)\/lib\/node_modules\/acmake\/dist$/.exec(dist) ?? [];
    const link = `${prefix}/share/man/man1/acmake.1`;
    if (prefix === undefined || lstatSync(link, { throwIfNoEntry: false })) return undefined;
    accessSync(nearestExisting(link), constants.W_OK);
    return { link, page: `${dist}/acmake.1` };
  } catch {
    return undefined;
  }
}
