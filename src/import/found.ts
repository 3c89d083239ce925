// What a reader finds in another client's directory, and the means of reading that the readers share.
import type { KeyObject } from "node:crypto";
import { readdirSync } from "node:fs";
import { AcmakeError, asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { isAbsent, readText } from "../base/read.ts";
import { type Chain, parseChain } from "../pki/certificate.ts";
import { parseKey } from "../pki/keys.ts";
import type { Changes } from "../target/edit.ts";

export interface FoundAccount {
  provider: string;
  key: KeyObject;
}

export interface IssuedCertificate {
  chain: Chain;
  key: KeyObject;
}

/** A certificate that the other client keeps renewed. */
export interface Lineage {
  /** The file that describes it. */
  origin: string;
  names: string[];
  provider: string;
  account: FoundAccount | undefined;
  /** Absent until the first issuance. */
  issued: IssuedCertificate | undefined;
  /** Its further settings, as keys of a target. */
  keys: Changes;
}

export interface Found {
  accounts: FoundAccount[];
  lineages: Lineage[];
}

export interface Source {
  directory: string;
  /** Directory URLs that the user has named, for a client that does not record its CA's. */
  providers: string[];
  report: Report;
}

export const HOOK_HINT = "put what it does in a live-updated hook; see docs/hooks.md";
export const DNS_HINT = "set request.challenge.dns before the next renewal; see docs/dns.md";
export const WEBROOT_HINT = "set request.challenge.webroot-paths, or proxy to acmake; then run: acmake check";

/** Tells the user of something that is not carried over. */
export function reportOmitted(report: Report, subject: string, what: string, hint: string): void {
  report({ type: "warning", subject, message: `not carried over: ${what}`, hint });
}

/** Reads each path in turn. One that fails is reported, and does not stop the others. */
export function readEach<T>(paths: string[], report: Report, read: (path: string) => T | undefined): T[] {
  return paths.flatMap((path) => {
    try {
      const result = read(path);
      return result === undefined ? [] : [result];
    } catch (thrown) {
      const error = asError(thrown, path);
      report({ type: "error", error: error.with({ hint: error.hint ?? "repair it and import again" }) });
      return [];
    }
  });
}

/** The paths of a directory's entries, in order; none if it is absent. */
export function pathsIn(directory: string): string[] {
  try {
    return readdirSync(directory)
      .sort()
      .map((name) => `${directory}/${name}`);
  } catch (error) {
    if (isAbsent(error)) return [];
    throw asError(error, directory);
  }
}

export function readRequired(path: string): string {
  const text = readText(path);
  if (text !== undefined) return text;
  throw new AcmakeError("bad-input", "no such file", { subject: path, hint: "check the path" });
}

export function readKeyFile(path: string): KeyObject {
  return parseKey(readRequired(path), path);
}

/** The issuers follow the certificate in its own file, or else are in `issuerFile`. */
export function readIssued(keyFile: string, certificateFile: string, issuerFile: string): IssuedCertificate {
  const [leaf, ...bundled] = parseChain(readRequired(certificateFile), certificateFile);
  const issuers = readText(issuerFile)?.trim();
  const separate = issuers ? parseChain(issuers, issuerFile) : [];
  const key = readKeyFile(keyFile);
  if (!leaf.checkPrivateKey(key)) {
    throw new AcmakeError("bad-input", `this is not the key of ${certificateFile}`, { subject: keyFile });
  }
  return { chain: [leaf, ...(bundled.length > 0 ? bundled : separate)], key };
}

/** Where a web server whose document root is `root` looks for challenges. */
export const challengeDirectory = (root: string): string => `${root.replace(/\/+$/, "")}/.well-known/acme-challenge`;

/** The keys that have acmake run another client's DNS script, if `command` is no more than a script's path. */
export function dnsScript(style: string, command: string | undefined, cleanup?: string): Changes | undefined {
  const isPath = (line: string): boolean => /^\/[\w./+-]+$/.test(line);
  if (!command || !isPath(command) || (cleanup && !isPath(cleanup))) return undefined;
  return {
    "request.challenge.dns.provider": "exec",
    "request.challenge.dns.style": style,
    "request.challenge.dns.command": command,
    "request.challenge.dns.cleanup-command": cleanup,
  };
}
