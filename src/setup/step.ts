import { dirname } from "node:path";
import { lastOutput, runChild } from "../base/child.ts";
import { AcmakeError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";
import { MINUTE } from "../base/time.ts";
import { type Access, ensureDirectory, replaceFile } from "../base/write.ts";

/** What each part of the interview is given. */
export interface Interview {
  stateDir: string;
  hookDirs: string[];
  prompter: Prompter;
  /** The response file alone. */
  responses: Prompter;
  /** For questions that only an expert is asked, though a response file may always answer them. */
  expert: Prompter;
  runtime: Runtime;
}

/** A change that was decided on and is not yet made. It returns a line for the summary. */
export type Step = () => Promise<string>;

export function unanswered(id: string): never {
  throw new AcmakeError("bad-input", `nobody answered the question ${id}`, {
    hint: `run quickstart in a terminal, or add "${id}" to the response file`,
  });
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
    details: lastOutput(result),
    hint: "correct that, then run quickstart again",
  });
}
