import { existsSync } from "node:fs";
import { limiter } from "../base/concurrency.ts";
import { hiddenHint } from "../base/confinement.ts";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";
import { printable } from "../base/text.ts";
import { parseYesNo } from "./arguments.ts";
import type { Context } from "./command.ts";
import type { Screen } from "./output.ts";

interface PromptOptions {
  responseFile: { path: string; required: boolean };
  dialog: Context["dialog"];
  screen: Screen;
  signal: AbortSignal;
  report: Report;
  /** Does what SIGINT does, for a Ctrl-C that a prompt has read as a key. */
  interrupt(): void;
}

export function createPrompters(options: PromptOptions): Pick<Context, "prompter" | "responses"> {
  const { responseFile, dialog, screen, signal, report } = options;
  let file: Promise<Prompter> | undefined;
  let user: Promise<Prompter> | undefined;
  const inTurn = limiter(1);

  const fromFile: Ask = async (put) => {
    file ??= import("./response-file.ts").then(({ readResponseFile }) => readResponseFile(responseFile, report));
    return put(await file);
  };
  const fromUser: Ask = async (put) => {
    if (dialog() === "none") return undefined;
    user ??= userPrompter(options);
    const prompter = await user;
    return inTurn(() => {
      signal.throwIfAborted();
      return screen.pauseFor(() => put(prompter));
    });
  };

  if (responseFile.required && !existsSync(responseFile.path)) {
    throw new AcmakeError("bad-input", "no such file", {
      subject: responseFile.path,
      hint: hiddenHint(responseFile.path, "read") ?? "correct --response-file",
    });
  }
  return {
    responses: prompterOf(fromFile),
    prompter: prompterOf(async (put) => (await fromFile(put)) ?? fromUser(put)),
  };
}

async function userPrompter({ dialog, signal, interrupt }: PromptOptions): Promise<Prompter> {
  if (dialog() === "plain") return plainPrompter(signal);
  const { terminalPrompter } = await import("./prompt-terminal.ts");
  return terminalPrompter(signal, interrupt);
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

/** Asks on stderr and reads a line of stdin for each answer. Once the input has ended there is nobody to ask. */
function plainPrompter(signal: AbortSignal): Prompter {
  const nextLine = lineReader(signal);

  /** Asks until `read` accepts an answer; it returns a string to say what is wrong with one. */
  async function ask<T>(label: string, read: (line: string) => { value: T } | string): Promise<T | undefined> {
    const prompt = label.split("\n").map(printable).join("\n");
    for (;;) {
      process.stderr.write(`${prompt} `);
      const line = await nextLine();
      if (line === undefined || !process.stdin.isTTY) process.stderr.write("\n");
      if (line === undefined) return undefined;
      const result = read(line.trim());
      if (typeof result !== "string") return result.value;
      process.stderr.write(`${printable(result)}\n`);
    }
  }

  return {
    confirm: ({ message, initial }) =>
      ask(`${message} [${initial ? "Y" : "y"}/${initial === false ? "N" : "n"}]`, (line) => {
        const value = line === "" ? initial : parseYesNo(line);
        return value === undefined ? "Please answer y or n." : { value };
      }),
    text: ({ message, initial = "", secret, validate }) =>
      ask(initial && !secret ? `${message} [${initial}]` : message, (line) => {
        const value = line || initial;
        return validate?.(value) ?? { value };
      }),
    select({ message, choices, initial }) {
      const menu = choices.map(({ label, hint }, index) => `  ${index + 1}) ${label}${hint ? ` (${hint})` : ""}`);
      const suggested = choices.findIndex(({ value }) => value === initial) + 1;
      return ask([message, ...menu, suggested ? `Number [${suggested}]:` : "Number:"].join("\n"), (line) => {
        const chosen = choices[Number(line || suggested) - 1] ?? choices.find(({ value }) => value === line);
        return chosen ?? `Please answer with a number from 1 to ${choices.length}.`;
      });
    },
  };
}

/** Reads stdin only while an answer is awaited, so that an open pipe does not keep the process alive. */
function lineReader(signal: AbortSignal): () => Promise<string | undefined> {
  const { stdin } = process;
  let buffered = "";
  let ended = false;
  let wake = (): void => {};
  const end = (): void => {
    ended = true;
    wake();
  };
  stdin.setEncoding("utf8").on("end", end).on("error", end);
  stdin.on("data", (text: string) => {
    buffered += text;
    wake();
  });
  signal.addEventListener("abort", () => wake());

  return async () => {
    stdin.resume();
    while (!buffered.includes("\n") && !ended && !signal.aborted)
      await new Promise<void>((resolve) => (wake = resolve));
    stdin.pause();
    signal.throwIfAborted();
    if (buffered === "") return undefined;
    const [line = ""] = buffered.split("\n", 1);
    buffered = buffered.slice(line.length + 1);
    return line;
  };
}
