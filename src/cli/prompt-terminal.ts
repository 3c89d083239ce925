import { confirm, password, select, text } from "@clack/prompts";
import type { Prompter } from "../base/prompt.ts";
import { printable } from "../base/text.ts";

export function terminalPrompter(signal: AbortSignal, interrupt: () => void): Prompter {
  const common = (message: string): { message: string; output: NodeJS.WriteStream; signal: AbortSignal } => ({
    message: message.split("\n").map(printable).join("\n"),
    output: process.stderr,
    // A signal for each prompt, since clack never removes its listener.
    signal: AbortSignal.any([signal]),
  });

  async function answered<T>(prompt: Promise<T | symbol>): Promise<T> {
    const answer = await prompt;
    if (typeof answer !== "symbol") return answer;
    if (!signal.aborted) interrupt();
    throw signal.reason;
  }

  return {
    confirm: ({ message, initial = false }) =>
      answered<boolean>(confirm({ ...common(message), initialValue: initial })),
    async text({ message, initial = "", secret, validate }) {
      const options = { ...common(message), validate: (answer = "") => validate?.(answer.trim()) };
      const prompt = secret ? password(options) : text({ ...options, initialValue: printable(initial) });
      return ((await answered<string | undefined>(prompt)) ?? "").trim();
    },
    async select({ message, choices, initial }) {
      const options = choices.map(({ label, hint }, value) => ({
        value,
        label: printable(label),
        hint: hint && printable(hint),
      }));
      const initialValue = choices.findIndex(({ value }) => value === initial);
      return choices[await answered<number>(select({ ...common(message), options, initialValue }))]?.value;
    },
  };
}
