// Finds what cron runs, and how often.
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { isExecutable } from "../base/read.ts";
import { DAY, HOUR, MINUTE, SECOND } from "../base/time.ts";
import { isRoot } from "../base/users.ts";
import { splitCommands } from "./command-line.ts";
import { type Entry, longestGap } from "./entry.ts";
import { namesIn, peek } from "./peek.ts";

const PERIODS: Record<string, number> = {
  hourly: HOUR,
  daily: DAY,
  midnight: DAY,
  weekly: 7 * DAY,
  monthly: 31 * DAY,
  yearly: 366 * DAY,
  annually: 366 * DAY,
};

const SPOOLS = ["/var/spool/cron/crontabs", "/var/spool/cron", "/var/cron/tabs"];

export function cronEntries(): Entry[] {
  const tables = (files: string[], hasUser: boolean): Entry[] =>
    files.flatMap((file) => readTable(file, peek(file), hasUser));
  return [
    ...tables(["/etc/crontab", ...filesIn("/etc/cron.d")], true),
    ...(isRoot() ? tables(SPOOLS.flatMap(filesIn), false) : readTable("your crontab", userCrontab() ?? "", false)),
    ...Object.entries(PERIODS).flatMap(([name, period]) => scripts(`/etc/cron.${name}`, period)),
  ];
}

/** This user's crontab, which may be empty. Undefined if it cannot be read, and so must not be replaced. */
export function userCrontab(): string | undefined {
  const env = { ...process.env, LC_ALL: "C" };
  const { status, stdout, stderr } = spawnSync("crontab", ["-l"], { encoding: "utf8", env, timeout: 10 * SECOND });
  if (status === 0) return stdout;
  return status !== null && /no crontab|No such file/i.test(stderr) ? "" : undefined;
}

/** cron and run-parts pass over names such as acmetool.dpkg-old. */
function filesIn(dir: string): string[] {
  return namesIn(dir).flatMap((name) => (/^[\w-]+$/.test(name) ? join(dir, name) : []));
}

function scripts(dir: string, period: number): Entry[] {
  return filesIn(dir)
    .filter(isExecutable)
    .map((file) => {
      const commands = peek(file).replaceAll("\\\n", " ").split("\n").flatMap(splitCommands);
      return { file, kind: "cron", environment: commands.flat(), commands, interval: () => period };
    });
}

function readTable(file: string, text: string, hasUser: boolean): Entry[] {
  const environment: string[] = [];
  return text.split("\n").flatMap((line): Entry[] => {
    const [, name, value] = /^\s*(\w+)\s*=\s*["']?(.*?)["']?\s*$/.exec(line) ?? [];
    if (name) environment.push(`${name}=${value}`);
    const [, times, rest] = /^\s*(@\w+\s+|[\d*]\S*\s+(?:\S+\s+){4})(.*)$/.exec(line) ?? [];
    if (!times || !rest) return [];
    const commands = splitCommands((hasUser ? rest.replace(/^\S+/, "") : rest).replaceAll("\\%", "%"));
    return [{ file, kind: "cron", environment: [...environment], commands, interval: () => cronInterval(times) }];
  });
}

/** The longest wait between two runs of a schedule such as "17 3,15 * * mon-fri". */
export function cronInterval(schedule: string): number | undefined {
  const [minute = "", hour = "", day = "", month = "", weekday = ""] = schedule.trim().toLowerCase().split(/\s+/);
  if (minute.startsWith("@")) return PERIODS[minute.slice(1)];
  const minutes = expand(minute, 0, 59);
  const times = expand(hour, 0, 23).flatMap((h) => minutes.map((m) => h * HOUR + m * MINUTE));
  const days = expand(day, 1, 31);
  const months = expand(month, 1, 12, "jan feb mar apr may jun jul aug sep oct nov dec");
  const weekdays = expand(weekday, 0, 7, "sun mon tue wed thu fri sat").map((number) => number % 7);
  // crontab(5): when both day fields are restricted, either will do.
  const either = !day.startsWith("*") && !weekday.startsWith("*");

  const runs: number[] = [];
  for (let midnight = 0; midnight < 3 * 366 * DAY; midnight += DAY) {
    const date = new Date(midnight);
    const matches = Number(days.includes(date.getUTCDate())) + Number(weekdays.includes(date.getUTCDay()));
    if (months.includes(date.getUTCMonth() + 1) && matches >= (either ? 1 : 2)) {
      runs.push(...times.map((time) => midnight + time));
    }
  }
  return longestGap(runs);
}

/** The values that a field such as "1-5/2,9" selects, in rising order. `names` count from `least`. */
function expand(field: string, least: number, most: number, names = ""): number[] {
  const numeric = field.replace(/[a-z]+/g, (name) => String(names.split(" ").indexOf(name.slice(0, 3)) + least));
  const ranges = numeric.split(",").map((part) => {
    const [range = "", step] = part.split("/");
    const [from = least, to = step ? most : from] = range === "*" ? [least, most] : range.split("-").map(Number);
    return { from, to, step: Number(step ?? 1) };
  });
  return Array.from({ length: most - least + 1 }, (_, offset) => least + offset).filter((value) =>
    ranges.some(({ from, to, step }) => value >= from && value <= to && (value - from) % step === 0),
  );
}
