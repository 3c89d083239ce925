import * as v from "valibot";
import { CHALLENGE_TYPES } from "../target/target.ts";

/** Why http-01 does not work for a name, for which another type was `used`. */
const routeFault = v.object({
  name: v.string(),
  used: v.picklist(CHALLENGE_TYPES),
  /** `ca` if the self-test passes, and so cannot show that the route is mended. */
  seenBy: v.picklist(["self-test", "ca"]),
  /** A hook took the challenge or failed at it. */
  byHook: v.boolean(),
  causes: v.array(v.string()),
  advice: v.string(),
  /** The last test passed only because port 80 was free. It is no cause for a warning, but is tested once more. */
  dormant: v.optional(v.boolean()),
});

export type RouteFault = Readonly<v.InferOutput<typeof routeFault>>;

/** By target file. With no `faults`, http-01 was passed over, has been looked into, and is no cause for a warning. */
export const routes = v.object({ edit: v.string(), faults: v.array(routeFault) });
