// Whether each hook could be started. None is: a hook that does not look at its event would act on any.
import { accessSync, constants } from "node:fs";
import { basename, join } from "node:path";
import { lastOutput, runChild, searchPath } from "../base/child.ts";
import type { Message } from "../base/events.ts";
import { abridge } from "../base/text.ts";
import { SECOND } from "../base/time.ts";
import type { FoundHooks } from "../hooks/find.ts";
import { needsSudo, readHead } from "../hooks/run.ts";
import { type Finding, finding } from "./finding.ts";

export async function checkHooks({ hooks, problems }: FoundHooks, signal: AbortSignal): Promise<Finding[]> {
  const faults: Message[] = [...problems];
  for (const { path } of hooks) {
    const fault = needsSudo(path) ? await sudoFault(path, signal) : startFault(path);
    if (fault) faults.push({ ...fault, subject: path, message: `cannot be run: ${fault.message}` });
  }
  if (faults.length > 0) return faults.map((fault) => finding("hooks", "failed", fault));
  if (hooks.length > 0) {
    const names = hooks.map(({ name }) => name);
    return [finding("hooks", "ok", { message: `can be run: ${abridge(names, 8)}` })];
  }
  const hint = "acmake quickstart installs one that reloads the usual servers";
  return [finding("hooks", "warning", { message: "there is no hook, so no server hears of a renewal", hint })];
}

function startFault(path: string): Message | undefined {
  if (!allows(path, constants.X_OK)) {
    return {
      message: "permission denied",
      hint: "make it executable for this user, on a file system not mounted noexec",
    };
  }
  const [line] = allows(path, constants.R_OK) ? (/(?<=^#!)[^\n]*/.exec(readHead(path)) ?? []) : [];
  if (line === undefined) return undefined;
  if (line.endsWith("\r")) return { message: "its lines end in CRLF", hint: "convert them to LF, with dos2unix say" };

  const [interpreter = "", program = ""] = line.trim().split(/\s+/);
  const missing = (name: string): Message => ({
    message: `its interpreter ${name} was not found`,
    hint: "install it, or correct the hook's #! line",
  });
  if (!allows(interpreter, constants.X_OK)) return missing(interpreter);
  const searched = basename(interpreter) === "env" && /^\w[\w.-]*$/.test(program);
  return searched && !searchPath().some((dir) => allows(join(dir, program), constants.X_OK))
    ? missing(program)
    : undefined;
}

async function sudoFault(path: string, signal: AbortSignal): Promise<Message | undefined> {
  const result = await runChild("sudo", ["-n", "-l", "--", path, "live-updated"], { timeout: 30 * SECOND, signal });
  if (result.status === 0) return undefined;
  const hint = "let this user run the hook without a password, in sudoers";
  return { message: "it is setuid, and sudo does not allow it", details: lastOutput(result), hint };
}

function allows(path: string, mode: number): boolean {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}
