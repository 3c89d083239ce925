import type { Report } from "../base/events.ts";
import type { HookRunner } from "../hooks/run.ts";
import type { OpenTransport } from "../net/transport.ts";
import type { Challenge, Route } from "./solver.ts";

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

export interface SolverContext {
  now(): number;
  report: Report;
  hooks: HookRunner;
  openTransport: OpenTransport;
  /** Kept by `createSolvers` around each solver's `present` and `cleanUp`; a solver need not touch it. */
  journal: Journal;
}
