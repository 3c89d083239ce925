// Reads a command line with yargs. yargs takes more spellings than acmetool did, and has no setting against some of
// them, so the words are checked before it gets them.
import { existsSync } from "node:fs";
import { join } from "node:path";
import yargs, { type ArgumentsCamelCase, type Argv, type CommandModule, type Options } from "yargs";
import { parseDuration } from "../base/time.ts";
import { didYouMean, usageError } from "./arguments.ts";
import { type Command, parameters } from "./command.ts";
import { stateDirectory } from "./context.ts";
import { type Flag, type Flags, type FlagValues, GLOBAL_FLAGS } from "./flags.ts";
import { suggestCommand, suggestFlag } from "./guides.ts";

export const DEFAULT_COMMAND = "reconcile";

/** A flag has one spelling, `--xlog.file` is a name and no path into an object, and `007` is text. */
const CONFIGURATION = {
  "camel-case-expansion": false,
  "dot-notation": false,
  "parse-numbers": false,
  "parse-positional-numbers": false,
};

/** A yargs that never prints or exits, and depends on neither the locale nor the working directory, which may be gone. */
export function createYargs(): Argv {
  return (
    yargs([], "/")
      .parserConfiguration(CONFIGURATION)
      .locale("en")
      .exitProcess(false)
      // Its own --help would also take the name in `acmake want help` as a call for help.
      .help(false)
      .version(false)
  );
}

interface Found {
  command: Command;
  /** Whether the command line names it. */
  explicit: boolean;
  /** The command line without that name. */
  words: string[];
}

/**
 * The first argument names the command; if it does not, the arguments are targets to reconcile. yargs would not look
 * after `--`, and would take `status` in `--json status` as the value of a flag that it does not know yet.
 */
export function findCommand(commands: Command[], words: string[]): Found {
  const position = rolesOf(words, GLOBAL_FLAGS).indexOf("argument");
  const first = words[position];
  const named = commands.find(({ name }) => name === first);
  if (named) return { command: named, explicit: true, words: words.toSpliced(position, 1) };
  if (first !== undefined) refuseMistypedCommand(commands, first, words);
  return { ...findCommand(commands, [DEFAULT_COMMAND, ...words]), explicit: false };
}

/** A word without a dot or a slash is a mistyped command, unless a file has that name. */
function refuseMistypedCommand(commands: Command[], word: string, words: string[]): void {
  if (!/^[\w-]+$/.test(word)) return;
  const desired = join(stateDirectory(stateFlag(words)), "desired");
  if (existsSync(join(desired, word)) || existsSync(word)) return;
  const hint = suggestCommand(commands, word);
  // After a flag that is not a global one, the word may be that flag's value.
  const roles = rolesOf(words, GLOBAL_FLAGS);
  const mayBeValue = words.some((each, at) => roles[at] === "flag" && !lookUp(each, GLOBAL_FLAGS));
  if (hint || !mayBeValue) throw usageError(`"${word}" is neither a command nor a file in ${desired}`, hint);
}

export interface CommandLine {
  command: Command;
  flags: FlagValues<typeof GLOBAL_FLAGS>;
  /** The flags that were given, of those that have no default. */
  given: string[];
  args: string[];
}

export function parseCommandLine(commands: Command[], { command, words }: Found): CommandLine {
  let parsed: CommandLine | undefined;
  const modules = commands.map((each) =>
    commandModule(each, (commandLine) => {
      parsed = commandLine;
    }),
  );
  createYargs()
    .command(modules)
    .strictOptions()
    .fail((message) => {
      throw usageError(message);
    })
    .parseSync([command.name, ...checkFlags(commands, command, words)]);
  if (!parsed) throw new Error(`yargs did not choose ${command.name}`);
  return parsed;
}

function commandModule(command: Command, onParsed: (commandLine: CommandLine) => void): CommandModule {
  const flags = Object.entries(flagsOf(command));
  return {
    // Its arguments are not declared as positionals: yargs would read them again as flags, and lose `-` and `-x`.
    command: command.name,
    describe: command.summary,
    builder: (parser) => parser.options(Object.fromEntries(flags.map(([name, flag]) => [name, yargsOption(flag)]))),
    handler(argv: ArgumentsCamelCase) {
      const values = flags.map(([name, flag]) => [name, flagValue(name, flag, argv[name])]);
      const given = Object.keys(argv).filter((key) =>
        flags.some(([name, flag]) => name === key && !("default" in flag)),
      );
      onParsed({ command, flags: Object.fromEntries(values), given, args: argv._.slice(1).map(String) });
    },
  };
}

/** With `nargs`, `--batch true` and `--hooks a b` leave their last word as an argument, and quotes stay in a value. */
function yargsOption(flag: Flag): Options {
  return {
    ...(flag.type === "boolean" ? { type: "boolean", nargs: 0 } : { type: "string", nargs: 1 }),
    ...(flag.default !== undefined && { default: flag.default }),
    alias: flag.short,
    // yargs lays out a command's help on every run, in case it fails. This leaves it nothing to lay out.
    hidden: true,
  };
}

export function flagsOf(command: Command): Flags {
  return { ...GLOBAL_FLAGS, ...command.flags };
}

/** What each word is. A value may start with one dash, but not with two. */
export function rolesOf(words: string[], flags: Flags): ("flag" | "value" | "--" | "argument")[] {
  const end = words.includes("--") ? words.indexOf("--") : words.length;
  return words.map((word, at) => {
    if (at >= end) return at === end ? "--" : "argument";
    if (!word.startsWith("--") && awaitsValue(words[at - 1], flags)) return "value";
    return word.startsWith("-") && word !== "-" ? "flag" : "argument";
  });
}

/** The flag, if `word` is one that takes the next word as its value. */
export function awaitsValue(word: string | undefined, flags: Flags): Flag | undefined {
  const flag = word?.startsWith("--") ? own(flags, word.slice(2)) : undefined;
  return flag?.type === "boolean" ? undefined : flag;
}

/** The last --state on a command line that may be wrong or unfinished. */
export function stateFlag(words: string[]): string | undefined {
  const roles = rolesOf(words, GLOBAL_FLAGS);
  const at = words.findLastIndex((word, index) => roles[index] === "flag" && /^--state(=|$)/.test(word));
  return words[at] === "--state" ? words[at + 1] : words[at]?.slice("--state=".length);
}

function own(flags: Flags, name: string): Flag | undefined {
  return Object.hasOwn(flags, name) ? flags[name] : undefined;
}

/** The flag that --NAME, --no-NAME or --NAME=VALUE means, or the last of a group of letters such as -hn. */
function lookUp(word: string, flags: Flags): Flag | undefined {
  if (!word.startsWith("--")) {
    const group = [...word.slice(1)].map((letter) => Object.values(flags).find(({ short }) => short === letter));
    return group.includes(undefined) ? undefined : group.at(-1);
  }
  const [name = ""] = word.slice(2).split("=");
  const negated = name.startsWith("no-") ? own(flags, name.slice(3)) : undefined;
  return negated?.type === "boolean" ? negated : own(flags, name);
}

/**
 * Refuses an unknown flag, for which yargs has no suggestions, and what only yargs would take, such as `--h` and
 * `--no-state`. It respells the two forms that yargs would misread: `--batch=1` as false, and `--label -x` as two flags.
 */
function checkFlags(commands: Command[], command: Command, words: string[]): string[] {
  const flags = flagsOf(command);
  const roles = rolesOf(words, flags);
  return words.flatMap((word, at) => {
    if (roles[at] === "value" && word.startsWith("-")) return [];
    if (roles[at] !== "flag") return word;
    const [, written = word, value] = /^(--[^=]+)=(.*)$/s.exec(word) ?? [];
    const flag = lookUp(word, flags);
    if (!flag) throw usageError(`unknown flag ${written}`, suggestFlag(commands, command, written));
    if (value !== undefined) return flag.type === "boolean" ? respellSwitch(written, value) : word;
    if (flag.type === "boolean") return word;
    // In "--state --batch" the value was forgotten, or came from an empty shell variable.
    if (roles[at + 1] !== "value") throw usageError(`${word} needs a value`);
    return words[at + 1]?.startsWith("-") ? `${word}=${words[at + 1]}` : word;
  });
}

function respellSwitch(written: string, value: string): string {
  if (/^(true|1)$/i.test(value)) return written;
  if (!/^(false|0)$/i.test(value)) throw usageError(`${written} takes true or false, not "${value}"`);
  return written.startsWith("--no-") ? written.replace("no-", "") : written.replace("--", "--no-");
}

/** Checks each value of a repeated flag, and takes the last. This is no `coerce`, which would drop an error's hint. */
function flagValue(name: string, flag: Flag, parsed: unknown): unknown {
  if (flag.type === "boolean") return parsed === true;
  const values = [parsed ?? []].flat().map((text) => convert(name, flag, String(text)));
  return flag.type === "string" && flag.multiple ? values : values.at(-1);
}

function convert(name: string, flag: Exclude<Flag, { type: "boolean" }>, text: string): number | string {
  const refuse = (expected: string, hint?: string): never => {
    throw usageError(`--${name} takes ${expected}, not "${text}"`, hint);
  };
  if (flag.type === "duration") return parseDuration(text) ?? refuse("a duration such as 30s or 10m");
  if (flag.type === "integer") {
    const fits = /^\d+$/.test(text) && Number(text) >= flag.min && Number(text) <= flag.max;
    return fits ? Number(text) : refuse(`a number from ${flag.min} to ${flag.max}`);
  }
  if (!flag.choices) return text;
  const choice = flag.choices.find((candidate) => candidate === text.toLowerCase());
  return choice ?? refuse(`one of ${flag.choices.join(", ")}`, didYouMean(text, flag.choices));
}

/** Holds the arguments against the command's `usage`. */
export function checkArguments(command: Command, args: string[]): void {
  const expected = parameters(command);
  for (const [index, { name, optional, choices }] of expected.entries()) {
    const arg = args[index];
    const wanted = choices ? `one of ${choices.join(", ")}` : name;
    if (arg === undefined && !optional) throw usageError(`${command.name} needs ${wanted}`);
    if (arg !== undefined && choices && !choices.includes(arg)) {
      throw usageError(`${command.name} takes ${wanted}, not "${arg}"`, didYouMean(arg, choices));
    }
  }
  if (args.length > expected.length && !expected.some(({ repeats }) => repeats)) {
    throw usageError(`unexpected argument "${args[expected.length]}"`);
  }
}
