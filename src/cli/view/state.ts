import type { State, TargetPlan } from "../../plan/plan.ts";
import type { Style } from "../output.ts";

export const STATE_STYLES: Record<State, Style> = {
  ok: "green",
  "needs-renewing": "yellow",
  waiting: "yellow",
  missing: "red",
  expired: "red",
  invalid: "red",
  shadowed: "dim",
};

export const needsNothing = ({ state }: TargetPlan): boolean => state === "ok" || state === "shadowed";

export const noTargets = (stateDir: string): string => `No targets in ${stateDir}. Add one with: acmake want NAME`;
