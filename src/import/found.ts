// What a reader finds in another client's directory, and the means of reading that the readers share.
import type { KeyObject } from "node:crypto";
import { existsSync, lstatSync, readdirSync, realpathSync, statSync } from "node:fs";
import { dirname, isAbsolute, resolve } from "node:path";
import { AcmakeError, asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { isAbsent, readText, unlessUnreadable } from "../base/read.ts";
import { type Chain, parseChain } from "../pki/certificate.ts";
import { parseKey } from "../pki/keys.ts";
import type { Changes } from "../target/edit.ts";
import { isStaging } from "../target/providers.ts";
import { HINTS, reportOmitted } from "./omissions.ts";

export interface FoundAccount {
  provider: string;
  key: KeyObject;
}

export interface IssuedCertificate {
  chain: Chain;
  /** Absent if it was ordered with a CSR, whose key is held elsewhere. */
  key: KeyObject | undefined;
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
  /** The directories of the client's own files. */
  homes: string[];
}

export interface Source {
  directory: string;
  /** Directory URLs that the user has named, for a client that does not record its CA's. */
  providers: string[];
  now: number;
  report: Report;
}

/** Also true for a CA that acmake does not know, if its URL has the word by which certbot tells, or is Buypass's. */
export const isTestProvider = (url: string): boolean => isStaging(url) || /staging|\.test4\.buypass\./.test(url);

/** Undefined if it fails. That is reported, and does not stop the import. */
export function tryRead<T>(path: string, report: Report, read: (path: string) => T): T | undefined {
  try {
    return read(path);
  } catch (thrown) {
    const error = asError(thrown, path);
    report({ type: "error", error: error.with({ hint: error.hint ?? "repair it and import again" }) });
    return undefined;
  }
}

/** As `tryRead`, for a file that need not be there. */
export function readIfThere<T>(path: string, report: Report, read: (path: string) => T): T | undefined {
  return existsSync(path) ? tryRead(path, report, read) : undefined;
}

/** The results of the paths that could be read. */
export function readEach<T>(paths: string[], report: Report, read: (path: string) => T | undefined): T[] {
  return paths.map((path) => tryRead(path, report, read)).filter((result) => result !== undefined);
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

/** The entries of those directories that can be read. */
export function pathsInEach(directories: string[], report: Report): string[] {
  return readEach(directories, report, pathsIn).flat();
}

/** The directories in `parent` that hold something. */
export function directoriesIn(parent: string, report: Report): string[] {
  return readEach(pathsIn(parent), report, (path) => (pathsIn(path).length > 0 ? path : undefined));
}

export function readRequired(path: string): string {
  const text = readText(path);
  if (text !== undefined) return text;
  throw new AcmakeError("bad-input", "no such file", { subject: path, hint: "check the path" });
}

/**
 * The user who can replace a file or a directory above it, unless that is root or this user. They could ask through it
 * for nothing that they cannot do anyway.
 */
export function otherOwner(path: string): number | undefined {
  const above = (each: string): string[] => (each === dirname(each) ? [each] : [each, ...above(dirname(each))]);
  const owners = [resolve(path), realpathSync(path)].flatMap(above).map((each) => lstatSync(each).uid);
  return owners.find((uid) => uid !== 0 && uid !== process.geteuid?.());
}

export const isTrusted = (path: string): boolean => otherOwner(path) === undefined;

/** A file of credentials that the `setting` in `holder` names. Undefined, and reported, if it is not to be had. */
export function readNamed(path: string, holder: string, setting: string, report: Report): string | undefined {
  const omit = (why: string, hint: string): undefined =>
    void reportOmitted(report, holder, `the file that ${setting} names, as ${why}`, `${hint}; ${HINTS.again}`);
  if (!isAbsolute(path)) return omit("that is no absolute path", "correct it");
  // What leads nowhere may be a secret in the wrong place.
  const isPath = dirname(path) !== "/" && existsSync(dirname(path));
  if (!existsSync(path)) return omit(`${isPath ? path : "it"} is missing`, "put it there");
  const text = unlessUnreadable(() => readText(path));
  if (text === undefined) return omit(`${path} cannot be read`, "let this user read it");
  // A user who runs the client chooses both the file and the server that it is sent to.
  const owner = otherOwner(holder);
  if (owner === undefined || owner === statSync(path).uid) return text;
  return omit(`${path} belongs to another user than this file`, "if it is the right one, give both the same owner");
}

export function readKeyFile(path: string): KeyObject {
  return parseKey(readRequired(path), path);
}

/** The issuers follow the certificate in its own file, or else are in `issuerFile`. */
export function readIssued(
  keyFile: string | undefined,
  certificateFile: string,
  issuerFile: string,
): IssuedCertificate {
  const [leaf, ...bundled] = parseChain(readRequired(certificateFile), certificateFile);
  const issuers = readText(issuerFile)?.trim();
  const separate = issuers ? parseChain(issuers, issuerFile) : [];
  const key = keyFile === undefined ? undefined : readKeyFile(keyFile);
  if (key && !leaf.checkPrivateKey(key)) {
    throw new AcmakeError("bad-input", `this is not the key of ${certificateFile}`, { subject: keyFile });
  }
  return { chain: [leaf, ...(bundled.length > 0 ? bundled : separate)], key };
}

/** From the four files that certbot and dehydrated keep. fullchain stands in for a cert or chain that is gone. */
export function readPemFiles(fileOf: (kind: string) => string): IssuedCertificate {
  const [cert, chain, fullchain] = [fileOf("cert"), fileOf("chain"), fileOf("fullchain")];
  const isWhole = [cert, chain].every((file) => readText(file)?.trim());
  return readIssued(fileOf("privkey"), isWhole || !existsSync(fullchain) ? cert : fullchain, chain);
}
