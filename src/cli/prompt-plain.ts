import type { Prompter } from "../base/prompt.ts";
import { printable } from "../base/text.ts";
import type { PromptOptions } from "./prompter.ts";

export function parseYesNo(text: string): boolean | undefined {
  if (/^(y|yes|true|on)$/i.test(text)) return true;
  return /^(n|no|false|off)$/i.test(text) ? false : undefined;
}

/** Asks on stderr and reads a line of stdin for each answer. Once the input has ended there is nobody to ask. */
export function plainPrompter({ signal }: PromptOptions): Prompter {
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
