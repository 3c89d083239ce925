// One call of a DNS script, in a directory of its own that stands for acme.sh's configuration.
import { lstatSync, mkdtempSync, rmSync, statSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join, resolve } from "node:path";
import { type ChildResult, runChild } from "../../../base/child.ts";
import { asError, errno } from "../../../base/error.ts";
import { readDirectory, readText, unlessUnreadable } from "../../../base/read.ts";
import { SPARE_DIRECTORY } from "../../../base/streams.ts";
import { HOUR } from "../../../base/time.ts";
import { TIME_LIMIT } from "../program.ts";
import type { Variables } from "./env-file.ts";
import { userHome } from "./find.ts";
import { SHELL_TEXT } from "./shell.ts";

/** What scripts have saved in acme.sh's two kinds of file, as it stood there: sessions, zones, the IDs of records. */
export interface Saved {
  account: Variables;
  domain: Variables;
}

export interface Call {
  /** acme.sh itself. */
  program: string;
  script: string;
  /** A function and its arguments. */
  words: string[];
  variables: Variables;
  saved: Saved;
}

export interface CallResult {
  /** With only what the script printed. */
  child: ChildResult;
  saved: Saved;
  /** The HTTP headers that it sent. */
  headers: string[];
  /** That of the last answer. */
  httpStatus: string | undefined;
}

/** These would have acme.sh write elsewhere or log secrets, or have the shell trace or run more. _H1 is a header. */
const WITHHELD =
  /^(?:_.*|LE_\w+|DEBUG|LOG_FILE|LOG_LEVEL|SYS_LOG|OUTPUT_INSECURE|ACME_FORCE_COLOR|ENV|BASH\w*|BASH_FUNC_.*|SHELLOPTS)$/;

export async function callScript(call: Call, signal: AbortSignal): Promise<CallResult> {
  const { program, script, words, variables, saved } = call;
  const directory = makeDirectory();
  try {
    const home = dirname(program);
    // A script that sources another may look for it under LE_WORKING_DIR.
    symlinkSync(join(home, "dnsapi"), join(directory, "dnsapi"));
    const withheld = Object.keys({ ...process.env, ...variables }).filter((name) => WITHHELD.test(name));
    const env = {
      HOME: userHome(),
      ...variables,
      ...Object.fromEntries(withheld.map((name) => [name, undefined])),
      ...pathsIn(directory),
      _SCRIPT_HOME: home,
      NO_TIMESTAMP: "1",
      ACMAKE_ACCOUNT_CONF: format(saved.account),
      ACMAKE_DOMAIN_CONF: format(saved.domain),
    };
    const args = ["-c", SHELL_TEXT, program, script, prefixOf(script), ...words];
    const options = { env, cwd: directory, timeout: TIME_LIMIT, signal };
    const { stdout, excerpts, ...child } = await runChild(shellFor(program, script), args, options);
    const told = (kind: string): string[] => stdout.match(new RegExp(`(?<=^${kind}).+`, "gm")) ?? [];
    return {
      child: { ...child, stdout: "", excerpts: excerpts.slice(1) },
      saved: { account: parse(told("account.conf:")), domain: parse(told("domain.conf:")) },
      headers: told("sent:"),
      httpStatus: told("HTTP/\\S+ ").at(-1)?.trim(),
    };
  } finally {
    rmSync(directory, { recursive: true, force: true, maxRetries: 2 });
  }
}

/** The dns_SERVICE that the names of its functions begin with. */
export const prefixOf = (script: string): string => basename(script, ".sh");

/** The scripts that come with acme.sh are for any shell, but its installer marks them all for bash if there is one. */
function shellFor(...files: string[]): string {
  return files.some((file) => /^#!.*\bbash\b/.test(readText(file) ?? "")) ? "bash" : "/bin/sh";
}

function pathsIn(directory: string): Variables {
  const homes = ["LE_WORKING_DIR", "LE_CONFIG_HOME", "LE_TEMP_DIR", "CERT_HOME", "DOMAIN_PATH", "TMPDIR"];
  return {
    ...Object.fromEntries(homes.map((name) => [name, directory])),
    ACCOUNT_CONF_PATH: join(directory, "account.conf"),
    DOMAIN_CONF: join(directory, "domain.conf"),
    CA_CONF: join(directory, "ca.conf"),
    HTTP_HEADER: join(directory, "http.header"),
  };
}

const format = (saved: Variables): string =>
  Object.entries(saved)
    .map(([name, value]) => `${name}='${value}'\n`)
    .join("");

const parse = (lines: string[]): Variables =>
  Object.fromEntries([...lines.join("\n").matchAll(/^(\w+)='([^'\n]*)'$/gm)].map(([, name, value]) => [name, value]));

const PREFIX = "acmake-dns-";

function makeDirectory(): string {
  const makeIn = (parent: string): string => {
    const directory = mkdtempSync(resolve(parent, PREFIX));
    removeAbandoned(parent, statSync(directory));
    return directory;
  };
  try {
    // acme.sh splits a path at its spaces.
    return makeIn(/\s/.test(tmpdir()) ? "/tmp" : tmpdir());
  } catch (error) {
    const spare = unlessUnreadable(() => makeIn(SPARE_DIRECTORY));
    if (spare) return spare;
    throw asError(error, tmpdir()).with({ hint: "set TMPDIR to a directory that is writable and has room" });
  }
}

/** Those of shells that were killed along with acmake, or lost in a power cut. `fresh` is a directory just made. */
function removeAbandoned(parent: string, fresh: { uid: number; mtimeMs: number }): void {
  for (const { name } of unlessUnreadable(() => readDirectory(parent)) ?? []) {
    if (!name.startsWith(PREFIX)) continue;
    const path = join(parent, name);
    unlessUnreadable(() => {
      const stats = lstatSync(path);
      if (!stats.isDirectory() || stats.uid !== fresh.uid) return;
      const isOver = fresh.mtimeMs - stats.mtimeMs > HOUR || hasEnded(Number(readText(join(path, "pid"))));
      if (isOver) rmSync(path, { recursive: true, force: true });
    });
  }
}

function hasEnded(pid: number): boolean {
  try {
    return pid > 0 && !process.kill(pid, 0);
  } catch (error) {
    return errno(error) === "ESRCH";
  }
}
