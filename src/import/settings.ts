// Keeps count of another client's settings, so that none is dropped without a word: each is carried over, or is known
// to need nothing, or is listed. Only names are listed, since any value may be a secret.
import { groupBy } from "../base/collections.ts";
import type { Report } from "../base/events.ts";
import { reportOmitted } from "./omissions.ts";

/** What a reader knows of the settings that it does not carry over. */
export interface Guide {
  /** Those that need nothing. Each pattern is tried on the whole of `NAME` and of `NAME=VALUE`. */
  needless: readonly RegExp[];
  /** The next step for those that are listed, by a pattern of the same kind. The first that fits is given. */
  hints: readonly (readonly [RegExp, string])[];
}

const UNKNOWN_HINT = "acmake has no such setting; see whether the renewal depends on it, then run: acmake check";

/** The settings in one file. One with an empty value counts as not set. */
export class Settings {
  readonly path: string;
  readonly #values: ReadonlyMap<string, string>;
  readonly #taken = new Set<string>();

  constructor(path: string, values: Iterable<readonly [string, string]>) {
    this.path = path;
    this.#values = new Map([...values].filter(([, value]) => value !== ""));
  }

  get names(): string[] {
    return [...this.#values.keys()];
  }

  /** The value of a setting that may yet turn out not to be carried over. */
  peek(name: string): string | undefined {
    return this.#values.get(name);
  }

  /** The value of a setting that the caller carries over, or reports in its own words. */
  take(name: string): string | undefined {
    this.#taken.add(name);
    return this.peek(name);
  }

  /** Lists what nobody took, with one warning for each next step. */
  reportRest({ needless, hints }: Guide, report: Report): void {
    const fits = (name: string, pattern: RegExp): boolean =>
      [name, `${name}=${this.peek(name)}`].some((text) =>
        new RegExp(`^(?:${pattern.source})$`, pattern.flags).test(text),
      );
    const rest = this.names.filter(
      (name) => !this.#taken.has(name) && !needless.some((pattern) => fits(name, pattern)),
    );
    const hintFor = (name: string): string => hints.find(([pattern]) => fits(name, pattern))?.[1] ?? UNKNOWN_HINT;
    for (const [hint, names] of groupBy(rest, hintFor)) reportOmitted(report, this.path, names.join(", "), hint);
  }
}
