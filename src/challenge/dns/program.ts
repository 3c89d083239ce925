// What the providers that run a program have in common.
import { type ChildResult, outputLines, runChild } from "../../base/child.ts";
import { MINUTE } from "../../base/time.ts";
import type { ProviderContext } from "./provider.ts";

export interface ProgramResult extends ChildResult {
  /** What it printed, without the values of request.challenge.env. */
  output: string[];
}

export const TIME_LIMIT = 10 * MINUTE;

/** As with hooks, one runs at a time unless parallel-hooks is set: many read a whole zone and write it back. */
export function inTurn<T>({ route, lock }: ProviderContext, run: () => Promise<T>): Promise<T> {
  return lock(route.challenge.parallelHooks ? [] : ["a program"], run);
}

export async function runProgram(
  context: ProviderContext,
  [program, ...args]: [string, ...string[]],
  signal: AbortSignal,
  moreEnv: Record<string, string> = {},
): Promise<ProgramResult> {
  const { env } = context.route.challenge;
  const options = { env: { ...env, ...moreEnv }, timeout: TIME_LIMIT, signal };
  const result = await inTurn(context, () => runChild(program, args, options));
  return { ...result, output: outputLines(result, Object.values(env)) };
}
