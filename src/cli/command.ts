import type { Runtime } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";
import type { Flags, FlagValues } from "./flags.ts";
import type { Output } from "./output.ts";

/** What every command is given. Times are in milliseconds. */
export interface Context {
  /** Absolute. It may not exist yet. */
  stateDir: string;
  /** Absolute, in order of precedence: those of --hooks or ACME_HOOKS_DIR, else the standard three. */
  hookDirs: string[];
  batch: boolean;
  jobs: number;
  lockTimeout: number;
  hookTimeout: number;
  orderTimeout: number;
  /** Its signal aborts on SIGINT and SIGTERM. Reporting an `error` event makes the exit status 1. */
  runtime: Runtime;
  prompter: Prompter;
  /** Answers from the response file alone, and never asks the user. */
  responses: Prompter;
  /** How the prompter asks the user: not at all, line by line (--stdio), or with clack. */
  dialog(): "none" | "plain" | "terminal";
  /** For results. */
  stdout: Output;
  /** For what is said to the user and does not belong in a log. */
  stderr: Output;
  /** Every command, for those that describe the others. */
  commands: Command[];
}

/** A command's one definition. Its yargs command module, its help, its completion and the manual page come from it. */
export interface Command<F extends Flags = Flags> {
  name: string;
  /**
   * Its arguments, without its name or flags: "", "NAME...", "[TARGET...]", "URL FILE", "certbot|lego [DIR]".
   * Their number is checked against this, and so is a word that must be one of several in lower case.
   */
  usage: string;
  /** Its NAME may be NAME:LABEL, which completion then offers. */
  takesLabels?: boolean;
  /** One line of at most 56 characters, without a full stop. */
  summary: string;
  /** Further paragraphs for its own help, the manual page and the reference. */
  description?: string;
  flags: F;
  /** Whole command lines, each with an optional "  # comment". */
  examples: string[];
  /** It runs until a signal stops it. That is a success, whatever errors it reported on the way. */
  service?: boolean;
  /** What it throws is printed. The exit status is then 2 for the code "usage", else 1. */
  run(input: { flags: FlagValues<F>; args: string[] }, context: Context): Promise<void> | void;
}

/** Gives `run` the types of the command's own flags. */
export function defineCommand<const F extends Flags>(command: Command<F>): Command<F> {
  return command;
}

/** One word of a command's `usage`. */
export interface Parameter {
  name: string;
  optional: boolean;
  repeats: boolean;
  /** Set where the word lists what may be typed, as "bash|zsh" does. */
  choices: string[] | undefined;
}

export function parameters({ usage }: Command): Parameter[] {
  return (usage.match(/\S+/g) ?? []).map((word) => {
    const name = word.replace(/[[\]]|\.\.\./g, "");
    const choices = name === name.toLowerCase() ? name.split("|") : undefined;
    return { name, optional: word.startsWith("["), repeats: word.includes("..."), choices };
  });
}
