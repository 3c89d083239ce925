// What cron.ts and systemd.ts find, and schedule.ts looks through.

/** Something that a scheduler runs. */
export interface Entry {
  file: string;
  kind: "cron" | "timer" | "service";
  /** NAME=VALUE */
  environment: string[];
  commands: string[][];
  /** The longest wait between two runs, if it can be told. */
  interval(): number | undefined;
}

/** Of times in rising order. */
export function longestGap(times: number[]): number | undefined {
  return times.reduce((longest, time, at) => Math.max(longest, time - (times[at - 1] ?? time)), 0) || undefined;
}
