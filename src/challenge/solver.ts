// What a solver is: the answering of one type of challenge.
import type { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import type { HookRunner } from "../hooks/run.ts";
import type { OpenTransport } from "../net/transport.ts";
import type { ChallengeType, Target } from "../target/target.ts";

/** What a CA says of one challenge. */
export interface Offer {
  /** Known to be base64url, and so safe in a path. Empty for dns-persist-01. */
  token: string;
  /** For the two types whose record depends on it. Undefined in a test for which there is no account yet. */
  accountUrl?: string | undefined;
  /** For dns-persist-01: how the record must name the account, if the CA says. */
  accountUri?: string | undefined;
  /** For dns-persist-01: the names by which a record may call the CA. */
  issuers?: string[] | undefined;
  /** For dns-persist-01: the CA follows a draft that acmake does not. */
  laterPersistDraft?: boolean | undefined;
}

export interface Challenge extends Offer {
  type: ChallengeType;
  /** A hostname without "*.", or an IP address. */
  name: string;
  wildcard: boolean;
  keyAuthorization: string;
  /** Has the self-test ask at this address, wherever the name leads. */
  address?: string | undefined;
}

/** The part of a target that says how some of its challenges are answered. */
export type Route = Pick<Target, "file" | "challenge"> & { label?: string; isByName?: boolean };

/** The same for all of them. */
export type Routes = Route & Pick<Target, "byName">;

/** What the http-01 solver knows of the way to its token. Anyone may read it: it has no token and no hook's output. */
interface HttpRoute {
  /** The settings, a hook or a server on port 80 show that somebody means the name to be served there. */
  setUp: boolean;
  /** A hook took the challenge or failed at it. */
  byHook: boolean;
  /** acmake itself was listening on port 80. */
  ownsPort80: boolean;
  failure?: { causes: string[]; advice: string };
}

type TestResult =
  /**
   * The self-test saw the answer, or is switched off. A caveat is something that some CAs would stumble over. `record`
   * is a zone-file line that was taken on trust, and `until` the end of one that is meant to stay.
   */
  | { status: "passed"; passedAt?: string[]; caveat?: AcmakeError | undefined; record?: string; until?: number }
  /**
   * The self-test could not connect, which proves nothing behind NAT or split DNS. It may have `reached` a server first.
   * `triedAfterDns` is its type, if DNS was meant to prove the name and failed. The error then leads with that.
   */
  | { status: "unproven"; error: AcmakeError; reached?: boolean; triedAfterDns?: ChallengeType }
  /** The self-test got another answer, as the CA would. */
  | { status: "wrong"; error: AcmakeError }
  /** The answer could not be published. */
  | { status: "unavailable"; error: AcmakeError };

export type FinalVerdict = TestResult & { route?: HttpRoute };

/** With `deferred`, the back end cannot hold this answer beside the others, so it belongs in a later round. */
export type Verdict = FinalVerdict | { status: "deferred" };

/** One solver serves all of a run's orders at once. */
export interface Solver {
  /** Publishes nothing yet. */
  answers(route: Route, challenges: Challenge[]): Answers;
  close(): Promise<void>;
}

/** The answers to some challenges of one order. Its steps are called in this order, and `remove` always. */
export interface Answers {
  /** Throws only when `signal` aborts; other failures become verdicts. */
  publish(signal: AbortSignal): Promise<void>;
  /** A verdict for each challenge, in the order given. */
  test(signal: AbortSignal): Promise<Verdict[]>;
  /** Waits until the CA would see those that it is about to be asked for, where a cache may hide them. */
  waitUntilVisible?(chosen: Challenge[], signal: AbortSignal): Promise<void>;
  /** Throws if something may be left. Without `publish`, it removes what a process that died had published. */
  remove(): Promise<void>;
}

/** All that it takes to remove answers again. It is plain JSON, and the route's `env` is empty: no secret is in it. */
export interface Published {
  route: Route;
  challenges: Challenge[];
}

/** Remembers what is published, so that the run after a crash can remove it. */
export interface Journal {
  add(entry: Published): Promise<string>;
  remove(id: string): Promise<void>;
}

/** For a test. Nothing removes a token that it leaves if it is killed, which is harmless: the token is made up. */
export const NO_JOURNAL: Journal = { add: async () => "", remove: async () => {} };

export interface SolverContext {
  now(): number;
  /** Aborts when the whole command is interrupted. Each step is given a signal of its own. */
  signal: AbortSignal;
  report: Report;
  hooks: HookRunner;
  openTransport: OpenTransport;
}
