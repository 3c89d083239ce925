import { callHint, privateHint, writeHint } from "./confinement.ts";
import { ownUnit, type Use } from "./unit.ts";

/** What happened. Codes appear in JSON output, so none ever changes its meaning. docs/monitoring.md explains each. */
export const ERROR_CODES = [
  "usage",
  "bad-input",
  "limit",
  "system",
  "damaged",
  "locked",
  "hook",
  "challenge",
  "validation",
  "terms",
  "unreachable",
  "rate-limited",
  "refused",
  "bad-reply",
  "timeout",
  "unmet",
  "not-served",
  "interrupted",
  "internal",
] as const;

export type ErrorCode = (typeof ERROR_CODES)[number];

/** A CA's account of an error (RFC 8555 section 6.7), with whatever other fields it sent. */
export interface Problem {
  type?: string;
  detail?: string;
  status?: number;
  instance?: string;
  identifier?: { type: string; value: string };
  subproblems?: Problem[];
  [field: string]: unknown;
}

/**
 * Whether the same request is worth sending again, when the fault lies with the server or the way to it.
 * - `soon`: the fault may be over in seconds.
 * - `later`: it will not, but a later run or another server may do better.
 *
 * An error without this is the answer to the request itself, or has nothing to do with a server.
 */
type Retry = "soon" | "later";

export interface ErrorFacts {
  /** The file, name or hook that the error is about. */
  subject?: string;
  /** Further lines of evidence. */
  details?: string[];
  /** The next step. */
  hint?: string;
  /** Zone-file lines, also among the details: nothing is wrong but that a person has yet to create these records. */
  records?: string[];
  retry?: Retry;
  /** The server asked not to be troubled before this time. */
  retryAt?: number;
  problem?: Problem;
  cause?: unknown;
}

/** The one error type. Its message gives the cause, in lower case and without a full stop. */
export class AcmakeError extends Error {
  override readonly name = "AcmakeError";
  readonly code: ErrorCode;
  readonly subject: string | undefined;
  readonly details: string[];
  readonly hint: string | undefined;
  readonly records: string[] | undefined;
  readonly retry: Retry | undefined;
  readonly retryAt: number | undefined;
  readonly problem: Problem | undefined;

  constructor(code: ErrorCode, message: string, facts: ErrorFacts = {}) {
    super(message, { cause: facts.cause });
    this.code = code;
    this.subject = facts.subject;
    this.details = facts.details ?? [];
    this.hint = facts.hint;
    this.records = facts.records;
    this.retry = facts.retry;
    this.retryAt = facts.retryAt;
    this.problem = facts.problem;
  }

  /** The same error with some of its facts replaced. */
  with({ code = this.code, message = this.message, ...facts }: Changes): AcmakeError {
    const { subject, details, hint, records, retry, retryAt, problem, cause } = this;
    return new AcmakeError(code, message, {
      subject,
      details,
      hint,
      records,
      retry,
      retryAt,
      problem,
      cause,
      ...facts,
    });
  }
}

type Changes = ErrorFacts & { code?: ErrorCode; message?: string };

/** The code of a system error, such as ENOENT. */
export function errno(error: unknown): string | undefined {
  return error instanceof Error && "code" in error && typeof error.code === "string" ? error.code : undefined;
}

const SYSTEM_HINTS: Record<string, string> = {
  ENOSPC: "free some disk space, then run again",
  EDQUOT: "free some disk space, then run again",
  EROFS: "mount the file system read-write, then run again",
  EIO: "check the disk and the kernel log",
  ENOENT: "check the path",
  ENOTDIR: "check the path: a file is in the place of a directory",
  EISDIR: "check the path: a directory is in the place of a file",
  ELOOP: "check the path for symlinks",
  EXDEV: "keep all of the state directory on one file system",
  EBUSY: "a mount point cannot be replaced; mount the directory that holds it instead",
  EMFILE: "raise the limit on open files (ulimit -n), or lower --jobs",
};

/** Turns whatever was thrown into an AcmakeError. `subject` is used where the error names none. */
export function asError(error: unknown, subject?: string): AcmakeError {
  if (error instanceof AcmakeError) return error.subject ? error : error.with({ subject });
  const facts = { subject, cause: error };
  if (!(error instanceof Error)) return new AcmakeError("internal", String(error), facts);
  if (error.name === "AbortError") return new AcmakeError("interrupted", "interrupted", facts);
  if (!("syscall" in error)) {
    const hint = "this is a bug in acmake; please report it, with the output of --xlog.severity=debug";
    return new AcmakeError("internal", error.message, { ...facts, hint });
  }
  const code = errno(error) ?? "";
  const path = "path" in error ? String(error.path) : undefined;
  const usual = code === "EACCES" || code === "EPERM" ? refusalHint() : SYSTEM_HINTS[code];
  const hint = callHint(code, String(error.syscall), path) ?? usual;
  // The name of the call, such as scandir, means nothing to someone who has only left out sudo.
  const isClosed = code === "EACCES" && path && !("dest" in error);
  const message = isClosed ? `permission denied for ${path}` : error.message.replace(`${code}: `, "");
  return new AcmakeError("system", message, { ...facts, hint });
}

/** For any step towards writing in `directory`: one that only looks must not get a hint that only allows looking. */
export function asWriteError(thrown: unknown, directory: string, top = directory): AcmakeError {
  const error = asError(thrown);
  const isRefused = ["EACCES", "EROFS"].includes(errno(error.cause) ?? "");
  return isRefused ? error.with({ hint: writeHint(directory, top) ?? error.hint }) : error;
}

function refusalHint(): string {
  if (process.geteuid?.() === 0) return "acmake is running as root, so see what confines it or protects that path";
  const unit = ownUnit();
  return unit && !unit.user
    ? `check the owner and mode of that path, or change User= in ${unit.name}`
    : "run acmake as root, as with sudo; or check the owner and mode of that path";
}

/** For a path that a sandbox would let us use without any error, and to no effect, such as one in a private /tmp. */
export function refuseHidden(path: string, use: Use): void {
  const hint = privateHint(path, use);
  if (hint) throw new AcmakeError("system", `the machine's own ${path} is hidden from this process`, { hint });
}
