import { parseArgs } from "node:util";
import { AcmakeError } from "../base/error.ts";
import { nearest } from "../base/text.ts";
import { parseDuration } from "../base/time.ts";

/** `value` is the word that stands for the value in help. FILE and DIR also get paths completed. */
export type Flag = { help: string; short?: string; hidden?: boolean } & (
  | { type: "boolean"; default?: boolean }
  | { type: "string"; value: string; choices?: readonly string[]; default?: string; multiple?: boolean }
  | { type: "integer"; min: number; max: number; default?: number }
  /** Written as 90s or 1h30m, the default too; its value is in milliseconds. */
  | { type: "duration"; default?: string }
);

export type Flags = Record<string, Flag>;

type Single<F> = F extends { type: "boolean" }
  ? boolean
  : F extends { type: "integer" | "duration" }
    ? number
    : F extends { choices: readonly (infer Choice)[] }
      ? Choice
      : string;

type Value<F> = F extends { multiple: true }
  ? Single<F>[]
  : F extends { type: "boolean" } | { default: unknown }
    ? Single<F>
    : Single<F> | undefined;

export type FlagValues<F extends Flags> = { [Name in keyof F]: Value<F[Name]> };

interface Parsed<F extends Flags> {
  flags: FlagValues<F>;
  /** The flags that were on the command line. */
  given: Set<string>;
  args: string[];
}

export function usageError(message: string, hint?: string): AcmakeError {
  return new AcmakeError("usage", message, { hint });
}

export function didYouMean(word: string, candidates: Iterable<string>): string | undefined {
  const meant = nearest(word, candidates);
  return meant && `did you mean ${meant}?`;
}

type Token = NonNullable<ReturnType<typeof parseArgs>["tokens"]>[number];

/** Splits a command line into flags and arguments, and refuses nothing. */
export function tokenize(args: string[], flags: Flags): Token[] {
  const options = Object.fromEntries(
    Object.entries(flags).map(([name, { type, short }]) => [
      name,
      { type: type === "boolean" ? type : ("string" as const), ...(short && { short }) },
    ]),
  );
  return parseArgs({ args, options, strict: false, tokens: true }).tokens;
}

/** Reads flags as acmetool does: --flag VALUE, --flag=VALUE, and --no-flag for a switch. */
export function parseFlags<F extends Flags>(argv: string[], flags: F): Parsed<F> {
  const values = Object.fromEntries(Object.entries(flags).map(([name, flag]) => [name, initial(flag)]));
  const given = new Set<string>();
  const args: string[] = [];
  for (const token of tokenize(argv, flags)) {
    if (token.kind === "positional") args.push(token.value);
    if (token.kind !== "option") continue;
    const name = Object.hasOwn(flags, token.name) ? token.name : token.name.replace(/^no-/, "");
    const flag = Object.hasOwn(flags, name) ? flags[name] : undefined;
    const negated = name !== token.name;
    if (!flag || (negated && flag.type !== "boolean")) {
      throw usageError(`unknown flag ${token.rawName}`, didYouMean(token.rawName, spellings(flags)));
    }
    // In "--state --batch" the value was forgotten, or came from an empty shell variable.
    const text = !token.inlineValue && token.value?.startsWith("--") ? undefined : token.value;
    const value = convert(token.rawName, flag, text);
    const earlier = values[name];
    values[name] = Array.isArray(earlier) ? [...earlier, value] : negated ? !value : value;
    given.add(name);
  }
  // Each value was checked against its flag just above.
  return { flags: values as FlagValues<F>, given, args };
}

/** A switch that is on by default is known by its negative. */
export function spelling(name: string, flag: Flag): string {
  return flag.default === true ? `--no-${name}` : `--${name}`;
}

function spellings(flags: Flags): string[] {
  return Object.entries(flags).map(([name, flag]) => spelling(name, flag));
}

function initial(flag: Flag): unknown {
  if (flag.type === "boolean") return flag.default ?? false;
  if (flag.type === "duration") return parseDuration(flag.default ?? "");
  return flag.type === "string" && flag.multiple ? [] : flag.default;
}

function convert(written: string, flag: Flag, text: string | undefined): boolean | number | string {
  const refuse = (expected: string, hint?: string): never => {
    throw usageError(`${written} takes ${expected}, not "${text}"`, hint);
  };
  if (flag.type === "boolean") {
    if (text === undefined || /^(true|1)$/i.test(text)) return true;
    return /^(false|0)$/i.test(text) ? false : refuse("true or false");
  }
  if (text === undefined) throw usageError(`${written} needs a value`);
  if (flag.type === "duration") return parseDuration(text) ?? refuse("a duration such as 30s or 10m");
  if (flag.type === "integer") {
    const fits = /^\d+$/.test(text) && Number(text) >= flag.min && Number(text) <= flag.max;
    return fits ? Number(text) : refuse(`a number from ${flag.min} to ${flag.max}`);
  }
  if (!flag.choices) return text;
  const choice = flag.choices.find((candidate) => candidate === text.toLowerCase());
  return choice ?? refuse(`one of ${flag.choices.join(", ")}`, didYouMean(text, flag.choices));
}
