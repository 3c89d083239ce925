import { type AcmakeError, asError } from "./error.ts";

export interface Message {
  /** The file, name or hook that it is about. */
  subject?: string | undefined;
  message: string;
  details?: string[];
  hint?: string | undefined;
}

/** What a run tells whoever started it. `target` is a file in the state directory, such as desired/shop. */
export type Event =
  /** Shown by default from `notice` up, under --batch too: so a run that goes well has no notices. */
  | ({ type: "debug" | "info" | "notice" | "warning" } & Message)
  | { type: "error"; error: AcmakeError }
  | { type: "queued"; targets: string[] }
  | { type: "progress"; target: string; step: string }
  | { type: "issued"; target: string; names: string[]; notAfter: number }
  /** An order has ended without a certificate; an `error` event says why. */
  | { type: "failed"; target: string }
  /** Work on a queued target has ended with neither a certificate nor a failure. */
  | { type: "done"; target: string }
  | { type: "linked"; links: string[] };

export type Report = (event: Event) => void;

/** What all long-running code is given instead of reaching for globals. */
export interface Runtime {
  /** Milliseconds since 1970, as all times are. */
  now(): number;
  signal: AbortSignal;
  report: Report;
}

/** Reports something thrown as a warning, for work whose failure does not fail the run. */
export function warn(report: Report, thrown: unknown, fallbackSubject?: string): void {
  const { subject, message, details, hint } = asError(thrown, fallbackSubject);
  report({ type: "warning", subject, message, details, hint });
}
