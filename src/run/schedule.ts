import type { Run, RunOptions } from "./run.ts";

export async function gaugeSchedule(_run: Run, _options: RunOptions): Promise<void> {}
