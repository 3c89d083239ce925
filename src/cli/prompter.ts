import { existsSync } from "node:fs";
import { limiter } from "../base/concurrency.ts";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";
import type { Context } from "./command.ts";
import type { Screen } from "./output.ts";

export interface PromptOptions {
  responseFile: { path: string; required: boolean };
  dialog: Context["dialog"];
  screen: Screen;
  signal: AbortSignal;
  report: Report;
  /** Does what SIGINT does, for a Ctrl-C that a prompt has read as a key. */
  interrupt(): void;
}

export function createPrompters(options: PromptOptions): Pick<Context, "prompter" | "responses"> {
  const { responseFile, dialog, screen, signal } = options;
  let file: Promise<Prompter> | undefined;
  let user: Promise<Prompter> | undefined;
  const inTurn = limiter(1);

  const fromFile: Ask = async (put) => {
    file ??= import("./response-file.ts").then(({ readResponseFile }) => readResponseFile(options));
    return put(await file);
  };
  const fromUser: Ask = async (put) => {
    if (dialog() === "none") return undefined;
    user ??=
      dialog() === "plain"
        ? import("./prompt-plain.ts").then(({ plainPrompter }) => plainPrompter(options))
        : import("./prompt-terminal.ts").then(({ terminalPrompter }) => terminalPrompter(options));
    const prompter = await user;
    return inTurn(() => {
      signal.throwIfAborted();
      return screen.yieldTo(() => put(prompter));
    });
  };

  if (responseFile.required && !existsSync(responseFile.path)) {
    throw new AcmakeError("bad-input", "no such file", { subject: responseFile.path, hint: "correct --response-file" });
  }
  return {
    responses: prompterOf(fromFile),
    prompter: prompterOf(async (put) => (await fromFile(put)) ?? fromUser(put)),
  };
}

/** Puts a question, of whichever kind, to some prompter. */
type Ask = <T>(put: (prompter: Prompter) => Promise<T | undefined>) => Promise<T | undefined>;

function prompterOf(ask: Ask): Prompter {
  return {
    confirm: (question) => ask((prompter) => prompter.confirm(question)),
    text: (question) => ask((prompter) => prompter.text(question)),
    select: (question) => ask((prompter) => prompter.select(question)),
  };
}
