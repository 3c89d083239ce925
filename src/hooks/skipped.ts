// Scripts that are not executable. Someone may have switched one off, or a restore may have lost its mode.
import type { Message } from "../base/events.ts";
import { unlessUnreadable } from "../base/read.ts";
import { shellWord } from "../base/text.ts";
import type { FoundHooks } from "./find.ts";
import { readHead } from "./run.ts";

/** What editors, package managers and administrators call a file that is not meant to run. */
const SET_ASIDE = /(~|\.(bak|disabled|example|off|old|orig|sample|dpkg-\w+|rpm\w+|ucf-\w+))$/;

export function describeSkipped({ notExecutable }: FoundHooks): Message[] {
  return notExecutable
    .filter((path) => !SET_ASIDE.test(path) && isProgram(path))
    .map((path) => ({
      subject: path,
      message: "not executable, so it is not run",
      hint: `unless it was switched off on purpose, run: chmod +x ${shellWord(path)}`,
    }));
}

function isProgram(path: string): boolean {
  const head = unlessUnreadable(() => readHead(path)) ?? "";
  return head.startsWith("#!") || head.startsWith("\x7fELF");
}
