import { AcmakeError } from "./error.ts";
import { readText } from "./read.ts";

interface User {
  uid: number;
  /** The primary group; unknown for a bare number that has no entry. */
  gid: number | undefined;
}

export function isRoot(): boolean {
  return process.geteuid?.() === 0;
}

export function isInGroup(gid: number): boolean {
  return process.getgroups?.().includes(gid) === true;
}

export function findUser(nameOrId: string): User {
  const [, , uid = nameOrId, gid] = lookUp("passwd", nameOrId);
  return { uid: toId(uid, "user"), gid: gid === undefined ? undefined : Number(gid) };
}

export function userName(uid: number): string {
  return lookUp("passwd", String(uid))[0] ?? `user ${uid}`;
}

export function findGroup(nameOrId: string): number {
  const [, , gid = nameOrId] = lookUp("group", nameOrId);
  return toId(gid, "group");
}

function toId(text: string, kind: string): number {
  if (/^\d{1,10}$/.test(text)) return Number(text);
  throw new AcmakeError("bad-input", `there is no ${kind} "${text}"`, {
    hint: `create the ${kind} or correct the name`,
  });
}

/** The fields of an entry: from the file if it is there, else from getent, which also asks LDAP and the like. */
function lookUp(database: "passwd" | "group", key: string): string[] {
  const entries = (readText(`/etc/${database}`, undefined, Number.POSITIVE_INFINITY) ?? "").split("\n");
  const local = entries.map((line) => line.split(":")).find(([name, , id]) => name === key || id === key);
  if (local) return local;
  const { spawnSync } = process.getBuiltinModule("node:child_process");
  const { status, stdout } = spawnSync("getent", [database, "--", key], { encoding: "utf8", timeout: 10_000 });
  return status === 0 ? stdout.trim().split(":") : [];
}
