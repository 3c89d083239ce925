// Retries pause for real, so faults are tried side by side: one run, with a target and a shim for each.
import { onTestFailed } from "vitest";
import type { Pebble } from "./pebble.ts";
import type { Result, RunOptions } from "./process.ts";
import { startShim } from "./shim.ts";
import type { Json, Rule, Shim } from "./shim-types.ts";
import { createSite, type Site } from "./site.ts";

/** Sets a fault up. The rules that it gives its shim are those that `mend` removes. */
export type Fault = (shim: Shim, name: string) => unknown;

/** Runs the command's clocks `speed` times as fast. Its limits shrink with its pauses, so a self-test may warn. */
export function hurried(speed: number): RunOptions {
  return { faketime: "0s", env: { FAKETIME: `+0 x${speed}`, FAKETIME_DONT_FAKE_MONOTONIC: undefined } };
}

interface Outcome extends Result {
  /** The JSON of each case's target. */
  targets: Record<string, Json>;
}

interface Cases {
  site: Site;
  shim(key: string): Shim;
  /** Runs a command with --json. */
  run(args: string, options?: RunOptions): Promise<Outcome>;
  /** A value for each case, so that a failed comparison names the case. */
  each<T>(value: (key: string) => T): Record<string, T>;
  /** How many different orders a case's CA was asked to finalize. */
  finalized(key: string): number;
  /** The cases with a rule that never acted. */
  unused(): string[];
  mend(): void;
}

/** The case KEY is the target desired/KEY, for the name KEY.test in lower case. */
export async function sideBySide(pebble: Pebble, faults: Record<string, Fault>, request?: object): Promise<Cases> {
  const site = createSite(pebble, request);
  const shims = new Map<string, Shim>();
  const rules: [string, Rule][] = [];
  for (const [key, fault] of Object.entries(faults)) {
    const shim = await startShim(pebble);
    const name = `${key.toLowerCase()}.test`;
    const on: Shim["on"] = (...rule) => {
      const added = shim.on(...rule);
      rules.push([key, added]);
      return added;
    };
    shims.set(key, shim);
    site.target(key, [name], { provider: shim.directory, account: { "agree-terms": true } });
    await fault({ ...shim, on }, name);
  }
  const shim = (key: string): Shim => {
    const found = shims.get(key);
    if (!found) throw new Error(`there is no case ${key}`);
    return found;
  };
  onTestFailed(() => console.error([...shims].map(([key, { port }]) => `${key} ${port}`).join(", ")));
  return {
    site,
    shim,
    async run(args, options) {
      const result = await site.acmake(`${args} --json`, options);
      const targets = JSON.parse(result.stdout).targets.map((each: Json) => [each.file.replace("desired/", ""), each]);
      return { ...result, targets: Object.fromEntries(targets) };
    },
    each: (value) => Object.fromEntries([...shims.keys()].map((key) => [key, value(key)])),
    finalized(key) {
      const requests = shim(key).requests("finalize");
      return new Set(requests.map(({ url }) => url)).size;
    },
    unused: () => rules.flatMap(([key, { hits }]) => (hits === 0 ? [key] : [])),
    mend() {
      for (const [, rule] of rules) rule.remove();
    },
  };
}
