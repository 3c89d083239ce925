import type { Runtime } from "../base/events.ts";
import type { Survey } from "../run/survey.ts";
import type { Finding } from "./finding.ts";

/** By target file. */
export async function checkServers(_survey: Survey, _runtime: Runtime): Promise<Map<string, Finding[]>> {
  return new Map();
}
