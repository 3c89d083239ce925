// Shared by the commands that write targets.
import { asError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { resolveProvider } from "../target/providers.ts";
import type { Context } from "./command.ts";

/** A provider that was named on the command line. */
export function providerArgument(nameOrUrl: string): string {
  try {
    return resolveProvider(nameOrUrl);
  } catch (error) {
    throw asError(error).with({ code: "usage" });
  }
}

/** Routine news is hidden by default, but someone who has just asked for an edit wants to hear of it. */
export function editReport({ batch, runtime }: Context): Report {
  return (event) => runtime.report(event.type === "info" && !batch ? { ...event, type: "notice" } : event);
}
