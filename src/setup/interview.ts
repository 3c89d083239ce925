// What the parts of quickstart are given, and what they give back.
import { AcmakeError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";

/** What each part of the interview is given. */
export interface Interview {
  stateDir: string;
  hookDirs: string[];
  prompter: Prompter;
  /** The response file alone. */
  responses: Prompter;
  /** For questions that only an expert is asked, though a response file may always answer them. */
  expert: Prompter;
  /** Somebody is there to answer questions. */
  attended: boolean;
  /**
   * For whether to install a job or alerts. A first set-up takes them for granted, unless the user is an expert. A later
   * one asks, as they may have been removed on purpose.
   */
  mayInstall: Prompter["confirm"];
  runtime: Runtime;
}

/** A change that was decided on and is not yet made. It returns a line for the summary. */
export type Step = () => Promise<string>;

export function unanswered(id: string): never {
  throw new AcmakeError("bad-input", `nobody answered the question ${id}`, {
    hint: `run quickstart in a terminal, or add "${id}" to the response file`,
  });
}
