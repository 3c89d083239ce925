import type { AcmakeError } from "../base/error.ts";
import type { ChallengeType, Target } from "../target/target.ts";

export interface Challenge {
  type: ChallengeType;
  /** A hostname without "*.", or an IP address. */
  name: string;
  wildcard: boolean;
  /** Known to be base64url, and so safe in a path. */
  token: string;
  keyAuthorization: string;
}

/** The part of a target that says how its challenges are answered. */
export type Route = Pick<Target, "file" | "challenge">;

export type Verdict =
  /** The self-test saw the answer, or is switched off. A caveat is something that some CAs would stumble over. */
  | { status: "passed"; caveat?: AcmakeError | undefined }
  /** The self-test could not connect, which proves nothing behind NAT or split DNS. */
  | { status: "unproven"; error: AcmakeError }
  /** The self-test got another answer, as the CA would. */
  | { status: "wrong"; error: AcmakeError }
  /** The answer could not be published. */
  | { status: "unavailable"; error: AcmakeError }
  /** The back end cannot hold this answer beside the others. Present it again once they are cleaned up. */
  | { status: "deferred" };

/** A verdict that is not a request to wait. */
export type FinalVerdict = Exclude<Verdict, { status: "deferred" }>;

interface Presented {
  /** A verdict for each challenge, in the order given. */
  check(): Promise<Verdict[]>;
}

/** Answers one type of challenge. One solver serves all of a run's orders at once. */
export interface Solver {
  /** Publishes the answers. It throws only when `signal` aborts; other failures become verdicts. */
  present(route: Route, challenges: Challenge[], signal: AbortSignal): Promise<Presented>;
  /** Called with those of one `present` that the CA is about to be asked for. Waits until it can see them. */
  handOver?(challenges: Challenge[], signal: AbortSignal): Promise<void>;
  /** Removes them, even if `present` failed half-way or ran in a process that has since died. */
  cleanUp(route: Route, challenges: Challenge[]): Promise<void>;
  close(): Promise<void>;
}
