// Which files hold targets and their defaults. This loads no parser.
import { lstatSync } from "node:fs";
import { join } from "node:path";
import { AcmakeError } from "../base/error.ts";
import { readText } from "../base/read.ts";

/** The texts of DEFAULTS_FILES, for those that exist. */
export interface DefaultsFiles {
  target?: string | undefined;
  webrootPath?: string | undefined;
  rsaKeySize?: string | undefined;
}

export const DEFAULTS_FILES = ["conf/target", "conf/webroot-path", "conf/rsa-key-size"];

const LEFTOVERS = [
  /^[.#]|~$/,
  // Vim makes this file to learn whether it can write to a directory.
  /^4913$/,
  /\.(?:bak|backup|old|orig|rej|tmp|sw[a-p]|save(?:\.\d+)?|disabled)$/i,
  /\.(?:(?:dpkg|ucf)-(?:old|new|dist|bak|tmp|remove)|rpm(?:new|save|orig)|pac(?:new|save|orig)|apk-new)$/,
];

/** Whether a name in desired/ is a target's, rather than something an editor or a package manager left there. */
export function isTargetFile(name: string): boolean {
  return !LEFTOVERS.some((pattern) => pattern.test(name));
}

export function readDefaultsFiles(root: string): DefaultsFiles {
  const [target, webrootPath, rsaKeySize] = DEFAULTS_FILES.map((file) => readIfIntact(root, file));
  return { target, webrootPath, rsaKeySize };
}

/** A dangling link is an error. Read as an empty file, it would send orders to the default CA, a public one. */
export function readIfIntact(root: string, file: string): string | undefined {
  const text = readText(join(root, file), file);
  if (text !== undefined || !lstatSync(join(root, file), { throwIfNoEntry: false })) return text;
  throw new AcmakeError("bad-input", "a link that leads nowhere", { subject: file, hint: "correct or remove it" });
}

/** Decoding leaves U+FFFD for a byte of an old code page. That is harmless in a comment, but not in a setting. */
export function requireUtf8(setting: string, subject: string): void {
  if (!setting.includes("\ufffd")) return;
  throw new AcmakeError("bad-input", "this line is not UTF-8", { subject, hint: "save the file as UTF-8" });
}
