import { statSync } from "node:fs";
import { AcmakeError } from "./error.ts";
import type { Report } from "./events.ts";
import { readText } from "./read.ts";

/** Reads the file that a `…-file` setting names, without surrounding white space. Warns if everyone can read it. */
export function readSecret(path: string, setting: string, report: Report): string {
  const secret = readText(path)?.trim();
  if (!secret) {
    const message = secret === undefined ? "no such file" : "the file is empty";
    throw new AcmakeError("bad-input", message, { subject: path, hint: `put the secret there, or correct ${setting}` });
  }
  if (statSync(path).mode & 0o004) {
    report({ type: "warning", subject: path, message: "other users can read this secret", hint: "chmod o-rwx it" });
  }
  return secret;
}
