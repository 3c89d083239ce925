import { chmodSync, lstatSync, mkdirSync, mkdtempSync, readdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { stringify } from "yaml";
import { LAB } from "./paths.ts";

export type Contents = string | Uint8Array | object;

/** A new directory that every user can enter. */
export function scratch(prefix = "scratch"): string {
  const path = mkdtempSync(`${LAB}/${prefix}-`);
  chmodSync(path, 0o755);
  return path;
}

/** Writes a file and its parent directories, an object as YAML. Returns the path. */
export function write(path: string, contents: Contents, mode?: number): string {
  const data = typeof contents === "string" || contents instanceof Uint8Array ? contents : stringify(contents);
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, data);
  if (mode !== undefined) chmodSync(path, mode);
  return path;
}

/** Inode, mode, owner and times of everything at and below `paths`. Two are equal only if nothing was touched. */
export function fingerprint(...paths: string[]): Record<string, string> {
  const found: Record<string, string> = {};
  const visit = (path: string): void => {
    const stat = lstatSync(path, { bigint: true, throwIfNoEntry: false });
    if (!stat) return;
    found[path] = `#${stat.ino} ${stat.mode.toString(8)} ${stat.uid}:${stat.gid} ${stat.mtimeNs} ${stat.ctimeNs}`;
    if (stat.isDirectory()) for (const name of readdirSync(path)) visit(join(path, name));
  };
  paths.forEach(visit);
  return found;
}
