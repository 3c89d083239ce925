// Reads and changes this host outside the state directory.
import { existsSync } from "node:fs";
import { dirname } from "node:path";
import { outputLines, runChild } from "../base/child.ts";
import { AcmakeError } from "../base/error.ts";
import { readDirectory, readText } from "../base/read.ts";
import { MINUTE } from "../base/time.ts";
import { type Access, ensureDirectory, replaceFile } from "../base/write.ts";

/** For other programs' files, which this user may well not be allowed to read. */
export function readOrEmpty(path: string): string {
  try {
    return readText(path) ?? "";
  } catch {
    return "";
  }
}

export function listOrEmpty(dir: string): string[] {
  try {
    return readDirectory(dir).map(({ name }) => name);
  } catch {
    return [];
  }
}

/** Whether a file is absent, or is quickstart's own, as the comment `marker` shows. */
export function mayWrite(path: string, marker: string): boolean {
  return !existsSync(path) || readOrEmpty(path).includes(marker);
}

export async function installFile(path: string, text: string, access: Access = { mode: 0o644 }): Promise<void> {
  await ensureDirectory(dirname(path));
  await replaceFile(path, text, access);
}

/** Runs a system tool to its end: an interruption would leave its work half done. */
export async function runTool(program: string, args: string[], stdin?: string): Promise<void> {
  const result = await runChild(program, args, { stdin, timeout: 2 * MINUTE });
  if (result.status === 0) return;
  throw new AcmakeError("system", `${[program, ...args].join(" ")} ${result.ending}`, {
    details: outputLines(result),
    hint: "correct that, then run quickstart again",
  });
}
