// Installs the scripts of hooks/, which the build embeds.
import { existsSync, lstatSync } from "node:fs";
import { dirname, join } from "node:path";
import haproxy from "../../hooks/haproxy";
import pkcs12 from "../../hooks/pkcs12";
import reload from "../../hooks/reload";
import remote from "../../hooks/remote";
import { findProgram } from "../base/child.ts";
import { asError, errno } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { isRoot } from "../base/users.ts";
import { findHooks } from "../hooks/find.ts";
import { describeSkipped } from "../hooks/skipped.ts";
import { installFile, readOrEmpty } from "./host.ts";
import type { Interview, Step } from "./interview.ts";

const MARKER = /^##!(?:acmake|acmetool)-managed!##$/m;
const COMBINED_FILE_DAEMONS = ["haproxy", "hitch", "lighttpd", "quassel", "quasselcore", "freeswitch"];

/** `reload` always; the others if they are wanted, or installed already. */
export async function askHooks({ hookDirs, prompter, expert, attended, runtime }: Interview): Promise<Step[]> {
  const daemon = COMBINED_FILE_DAEMONS.find(findProgram);
  const optional = [
    {
      name: "haproxy",
      text: haproxy,
      id: "acmetool-quickstart-install-haproxy-script",
      message: `Keep each key and its certificates in one file too, for ${daemon ?? "HAProxy"}?`,
      initial: daemon !== undefined,
    },
    {
      name: "pkcs12",
      text: pkcs12,
      id: "acmake-quickstart-install-pkcs12-script",
      message: "Install the hook that writes PKCS #12 files, for Java and .NET?",
      initial: false,
    },
    {
      name: "remote",
      text: remote,
      id: "acmake-quickstart-install-remote-script",
      message: "Install the hook that copies challenges and certificates to front ends over ssh?",
      initial: false,
    },
  ];
  // A new file in an earlier directory would hide the one that the administrator has.
  const find = (name: string): string | undefined => hookDirs.map((dir) => join(dir, name)).find(existsSync);
  const home = dirname(find("reload") ?? join(hookDirs[0] ?? "", "reload"));

  // Beside a `reload` that is there already, a missing hook may have been removed on purpose.
  const isWanted = async (question: { id: string; message: string; initial: boolean }): Promise<boolean | undefined> =>
    question.initial && find("reload")
      ? prompter.confirm(question)
      : ((await expert.confirm(question)) ?? (attended && question.initial));
  const chosen = [{ name: "reload", text: reload }];
  for (const { name, text, ...question } of optional) {
    if (find(name) || (await isWanted(question))) chosen.push({ name, text });
  }
  return chosen.map(({ name, text }) => {
    const path = find(name) ?? join(home, name);
    return () => {
      if (name === "reload") warnOfSkipped(hookDirs, runtime.report);
      return installHook(path, text, runtime.report);
    };
  });
}

function warnOfSkipped(hookDirs: string[], report: Report): void {
  for (const about of describeSkipped(findHooks(hookDirs))) report({ type: "warning", ...about });
}

async function installHook(path: string, text: string, report: Report): Promise<string> {
  const old = lstatSync(path, { throwIfNoEntry: false });
  if (old && readOrEmpty(path) === text) return `Kept the hook ${path}`;
  if (old && (!old.isFile() || !MARKER.test(readOrEmpty(path)))) return `Kept your own hook ${path}`;
  try {
    // Mode and owner say whether a hook is switched off or run through sudo, and only root can preserve an owner.
    if (old && !isRoot() && old.uid !== process.geteuid?.()) return `Kept the hook ${path}, which another user owns`;
    await installFile(path, text, old ? { mode: old.mode & 0o7777, uid: old.uid, gid: old.gid } : { mode: 0o755 });
    return `${old ? "Updated" : "Installed"} the hook ${path}`;
  } catch (error) {
    if (isRoot() || errno(asError(error).cause) !== "EACCES") throw error;
    const hint = "run quickstart with --hooks DIR, for a directory that you can write to";
    report({ type: "warning", subject: path, message: "this user cannot install the hook", hint });
    return `Did not install the hook ${path}`;
  }
}
