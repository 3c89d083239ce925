// Finds what cron and systemd run, and how often.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { compareText, unique } from "../base/collections.ts";
import { isExecutable, unlessUnreadable } from "../base/read.ts";
import { DAY, HOUR, MINUTE, SECOND } from "../base/time.ts";
import { isRoot } from "../base/users.ts";
import { splitCommands } from "./command-line.ts";
import { listOrEmpty, readOrEmpty } from "./host.ts";

/** Something that a scheduler runs. */
export interface ScheduledTask {
  file: string;
  kind: "cron" | "timer" | "service";
  /** NAME=VALUE */
  environment: string[];
  commands: string[][];
  /** The longest wait between two runs, if it can be told. */
  interval(): number | undefined;
  /** The most by which a run may start after its time. */
  delay(): number;
}

/** `times` must be in rising order. */
function longestGap(times: number[]): number | undefined {
  return times.reduce((longest, time, at) => Math.max(longest, time - (times[at - 1] ?? time)), 0) || undefined;
}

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

export function cronTasks(): ScheduledTask[] {
  const tables = (files: string[], hasUser: boolean): ScheduledTask[] =>
    files.flatMap((file) => readTable(file, readOrEmpty(file), hasUser));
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
  return listOrEmpty(dir).flatMap((name) => (/^[\w-]+$/.test(name) ? join(dir, name) : []));
}

function scripts(dir: string, period: number): ScheduledTask[] {
  return filesIn(dir)
    .filter((file) => unlessUnreadable(() => isExecutable(file)))
    .map((file) => {
      const text = readOrEmpty(file).replaceAll("\\\n", " ");
      const commands = text.split("\n").flatMap(splitCommands);
      return {
        file,
        kind: "cron",
        environment: commands.flat(),
        commands,
        interval: () => period,
        delay: () => sleepIn(text),
      };
    });
}

function readTable(file: string, text: string, hasUser: boolean): ScheduledTask[] {
  const environment: string[] = [];
  return text.split("\n").flatMap((line): ScheduledTask[] => {
    const [, name, value] = /^\s*(\w+)\s*=\s*["']?(.*?)["']?\s*$/.exec(line) ?? [];
    if (name) environment.push(`${name}=${value}`);
    const [, times, rest] = /^\s*(@\w+\s+|[\d*]\S*\s+(?:\S+\s+){4})(.*)$/.exec(line) ?? [];
    if (!times || !rest) return [];
    const commands = splitCommands((hasUser ? rest.replace(/^\S+/, "") : rest).replaceAll("\\%", "%"));
    const timing = { interval: () => cronInterval(times), delay: () => sleepIn(rest) };
    return [{ file, kind: "cron", environment: [...environment], commands, ...timing }];
  });
}

const SLEEP_UNITS: Record<string, number> = { m: MINUTE, h: HOUR, d: DAY };

/** The most that a shell's $RANDOM gives. */
const MOST_RANDOM = 32767;

/**
 * How long some lines of shell may sleep: `sleep 30m`, `sleep $((RANDOM % 3600))`, `perl -e 'sleep int(rand(3600))'`.
 * The longest time that follows the word is taken for its bound. Where that is too little, the record of runs shows it.
 */
export function sleepIn(script: string): number {
  const sleeps = [...script.replace(/(?:^|\s)#.*/g, "").matchAll(/\bsleep\b([^;&\n>]*)/g)];
  const bounds = sleeps.map(([, operand = ""]) => {
    const times = [...operand.matchAll(/(?<![\w.])(\d[\d.]*(?: *\* *\d+)*)[ )\]`"]*([mhd]\b)?/g)].map(
      ([, product = "", unit = ""]) =>
        product.split("*").reduce((time, factor) => time * Number(factor), SLEEP_UNITS[unit] ?? SECOND) || 0,
    );
    return times.length === 0 && operand.includes("RANDOM") ? MOST_RANDOM * SECOND : Math.max(0, ...times);
  });
  return Math.min(
    bounds.reduce((sum, bound) => sum + bound, 0),
    366 * DAY,
  );
}

/** The longest wait between two runs of a schedule such as "17 3,15 * * mon-fri". */
export function cronInterval(schedule: string): number | undefined {
  const [minute = "", hour = "", day = "", month = "", weekday = ""] = schedule.trim().toLowerCase().split(/\s+/);
  if (minute.startsWith("@")) return PERIODS[minute.slice(1)];
  const minutes = cronValues(minute, 0, 59);
  const times = cronValues(hour, 0, 23).flatMap((h) => minutes.map((m) => h * HOUR + m * MINUTE));
  const days = cronValues(day, 1, 31);
  const months = cronValues(month, 1, 12, "jan feb mar apr may jun jul aug sep oct nov dec");
  const weekdays = cronValues(weekday, 0, 7, "sun mon tue wed thu fri sat").map((number) => number % 7);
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
function cronValues(field: string, least: number, most: number, names = ""): number[] {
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

export const UNIT_DIR = "/etc/systemd/system";

/** Earlier ones override later ones. */
const SYSTEM_DIRS = [UNIT_DIR, "/run/systemd/system", "/usr/local/lib/systemd/system", "/usr/lib/systemd/system"];

interface Unit {
  file: string;
  /** The values of a key, drop-ins included. */
  values(key: string): string[];
}

/** The test that sd_booted(3) makes. */
export function hasSystemd(): boolean {
  return existsSync("/run/systemd/system");
}

/** The enabled timers and services. They are read from unit files, which needs neither root nor a bus. */
export function systemdTasks(): ScheduledTask[] {
  if (!hasSystemd()) return [];
  return [[...SYSTEM_DIRS, "/lib/systemd/system"], userDirs()].flatMap((dirs) => {
    const enabled = dirs.flatMap((dir) =>
      listOrEmpty(dir).flatMap((name) => (name.endsWith(".wants") ? listOrEmpty(join(dir, name)) : [])),
    );
    return unique(enabled).flatMap((name) => toTask(dirs, name) ?? []);
  });
}

/** Whether systemd says that the system's unit in `file` is not running. A timer that is only enabled waits for a boot. */
export function isStopped(file: string): boolean {
  if (![...SYSTEM_DIRS, "/lib/systemd/system"].includes(dirname(file))) return false;
  const { stdout } = spawnSync("systemctl", ["is-active", "--", basename(file)], {
    encoding: "utf8",
    timeout: 10 * SECOND,
  });
  return /^(?:inactive|failed)$/m.test(stdout ?? "");
}

function userDirs(): string[] {
  return process.env.HOME ? [join(process.env.HOME, ".config/systemd/user")] : [];
}

/** The paths that change when a job is added or removed, or the one in `file` is edited. */
export function jobPaths(file: string | undefined): string[] {
  const cron = ["/etc/crontab", "/etc/cron.d", ...SPOOLS, ...Object.keys(PERIODS).map((name) => `/etc/cron.${name}`)];
  const units = hasSystemd() ? [UNIT_DIR, ...userDirs()].map((dir) => join(dir, "timers.target.wants")) : [];
  const dropIns = file?.endsWith(".timer") ? [UNIT_DIR, join(UNIT_DIR, `${basename(file)}.d`)] : [];
  return [...cron, ...units, ...dropIns, ...(file?.startsWith("/") ? [file] : [])];
}

function toTask(dirs: string[], name: string): ScheduledTask | undefined {
  const unit = readUnit(dirs, name);
  if (!unit) return undefined;
  const isTimer = name.endsWith(".timer");
  const service = isTimer ? readUnit(dirs, unit.values("Unit").at(-1) ?? name.replace(/timer$/, "service")) : unit;
  const lines = (key: string): string[][] =>
    (service?.values(key) ?? []).flatMap((line) => splitCommands(line.replace(/^[-+!@:]+|([%$])\1/g, "$1")));
  return {
    file: unit.file,
    kind: isTimer ? "timer" : "service",
    environment: lines("Environment").flat(),
    commands: lines("ExecStart"),
    interval: () => timerInterval(unit),
    delay: () =>
      randomDelay(unit) +
      sleepIn(["ExecStartPre", "ExecStart"].flatMap((key) => service?.values(key) ?? []).join("\n")),
  };
}

/** Undefined for a unit that is absent or masked. */
function readUnit(dirs: string[], name: string): Unit | undefined {
  const file = dirs.map((dir) => join(dir, name)).find(existsSync);
  const text = file && readOrEmpty(file);
  if (!file || !text) return undefined;
  const dropIns = new Map<string, string>();
  for (const dir of dirs.map((dir) => join(dir, `${name}.d`)).reverse()) {
    for (const dropIn of listOrEmpty(dir))
      if (dropIn.endsWith(".conf")) dropIns.set(dropIn, readOrEmpty(join(dir, dropIn)));
  }
  const texts = [text, ...[...dropIns].sort(([a], [b]) => compareText(a, b)).map(([, contents]) => contents)];
  const settings = [
    ...texts
      .join("\n")
      .replaceAll("\\\n", " ")
      .matchAll(/^[ \t]*(\w+)[ \t]*=(.*)$/gm),
  ];
  return {
    file,
    values(key) {
      const values = settings.flatMap(([, name, value = ""]) => (name === key ? value.trim() : []));
      // An empty value clears those before it.
      return values.slice(values.lastIndexOf("") + 1);
    },
  };
}

function timerInterval(timer: Unit): number | undefined {
  const spans = [...timer.values("OnUnitActiveSec"), ...timer.values("OnUnitInactiveSec")].map(timespan);
  const known = [calendarInterval(timer.values("OnCalendar")), ...spans].filter((span) => span !== undefined);
  return known.length > 0 ? Math.min(...known) : undefined;
}

function randomDelay(timer: Unit): number {
  const [delay] = timer.values("RandomizedDelaySec").slice(-1).map(timespan);
  // A delay that is the same each time leaves the waits between runs as they are.
  return /^(?:1|yes|true|on)$/i.test(timer.values("FixedRandomDelay").at(-1) ?? "") ? 0 : (delay ?? 0);
}

function calendarInterval(expressions: string[]): number | undefined {
  const series = expressions.map((expression) =>
    [
      ...systemdAnalyze("calendar", "--iterations=400", "--", expression).matchAll(/\d{4}-\d\d-\d\d [\d:]{8}(?= UTC)/g),
    ].map(([time]) => Date.parse(`${time}Z`)),
  );
  // Past the end of the shortest series, the others would show gaps that it fills.
  const end = Math.min(...series.map((times) => Math.max(...times)));
  const times = series.flat().filter((time) => time <= end);
  return longestGap(times.sort((a, b) => a - b));
}

function timespan(text: string): number | undefined {
  const [, microseconds] = /^\s*[μu]s: (\d+)$/m.exec(systemdAnalyze("timespan", "--", text)) ?? [];
  // "infinity" comes as the largest number that systemd has.
  return Number(microseconds) < Number.MAX_SAFE_INTEGER ? Number(microseconds) / 1000 : undefined;
}

function systemdAnalyze(...args: string[]): string {
  const env = { ...process.env, TZ: "UTC", LC_ALL: "C" };
  return spawnSync("systemd-analyze", args, { encoding: "utf8", env, timeout: 10 * SECOND }).stdout ?? "";
}
