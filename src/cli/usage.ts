import { didYouMean, usageError } from "./flags.ts";

/** One word of a command's usage line. */
export interface Parameter {
  name: string;
  optional: boolean;
  repeats: boolean;
  /** Set where the word lists what may be typed, as "bash|zsh" does. */
  choices: string[] | undefined;
}

export function parameters(usage: string): Parameter[] {
  return (usage.match(/\S+/g) ?? []).map((word) => {
    const name = word.replace(/[[\]]|\.\.\./g, "");
    const choices = name === name.toLowerCase() ? name.split("|") : undefined;
    return { name, optional: word.startsWith("["), repeats: word.includes("..."), choices };
  });
}

export function checkArguments(command: string, usage: string, args: string[]): void {
  const expected = parameters(usage);
  for (const [index, { name, optional, choices }] of expected.entries()) {
    const arg = args[index];
    const wanted = choices ? `one of ${choices.join(", ")}` : name;
    if (arg === undefined && !optional) throw usageError(`${command} needs ${wanted}`);
    if (arg !== undefined && choices && !choices.includes(arg)) {
      throw usageError(`${command} takes ${wanted}, not "${arg}"`, didYouMean(arg, choices));
    }
  }
  if (args.length > expected.length && !expected.some(({ repeats }) => repeats)) {
    throw usageError(`unexpected argument "${args[expected.length]}"`);
  }
}
