// Reading the words of a command line with the parsers of the layers below.
import { AcmakeError, asError } from "../base/error.ts";
import { resolveProvider } from "../target/providers.ts";

/** What `read` finds wrong with its input is wrong usage, here. `flag` is the one that gave the input. */
export function asUsage<T>(read: () => T, flag?: string): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof AcmakeError && error.code === "bad-input"
      ? asError(error, flag).with({ code: "usage" })
      : error;
  }
}

export function providerArgument(nameOrUrl: string, flag?: string): string {
  return asUsage(() => resolveProvider(nameOrUrl), flag);
}
