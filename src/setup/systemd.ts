// Finds what systemd runs, and how often. It reads unit files, which any user may do without a bus.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { compareText, unique } from "../base/collections.ts";
import { SECOND } from "../base/time.ts";
import { splitCommands } from "./command-line.ts";
import { type Entry, longestGap } from "./entry.ts";
import { namesIn, peek } from "./peek.ts";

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

/** The enabled timers and services. */
export function systemdEntries(): Entry[] {
  if (!hasSystemd()) return [];
  const userDirs = process.env.HOME ? [join(process.env.HOME, ".config/systemd/user")] : [];
  return [[...SYSTEM_DIRS, "/lib/systemd/system"], userDirs].flatMap((dirs) => {
    const enabled = dirs.flatMap((dir) =>
      namesIn(dir).flatMap((name) => (name.endsWith(".wants") ? namesIn(join(dir, name)) : [])),
    );
    return unique(enabled).flatMap((name) => toEntry(dirs, name) ?? []);
  });
}

function toEntry(dirs: string[], name: string): Entry | undefined {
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
  };
}

/** Undefined for a unit that is absent or masked. */
function readUnit(dirs: string[], name: string): Unit | undefined {
  const file = dirs.map((dir) => join(dir, name)).find(existsSync);
  const text = file && peek(file);
  if (!file || !text) return undefined;
  const dropIns = new Map<string, string>();
  for (const dir of dirs.map((dir) => join(dir, `${name}.d`)).reverse()) {
    for (const dropIn of namesIn(dir)) if (dropIn.endsWith(".conf")) dropIns.set(dropIn, peek(join(dir, dropIn)));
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

function calendarInterval(expressions: string[]): number | undefined {
  const series = expressions.map((expression) =>
    [...analyze("calendar", "--iterations=400", "--", expression).matchAll(/\d{4}-\d\d-\d\d [\d:]{8}(?= UTC)/g)].map(
      ([time]) => Date.parse(`${time}Z`),
    ),
  );
  // Past the end of the shortest series, the others would show gaps that it fills.
  const end = Math.min(...series.map((times) => Math.max(...times)));
  const times = series.flat().filter((time) => time <= end);
  return longestGap(times.sort((a, b) => a - b));
}

function timespan(text: string): number | undefined {
  const [, microseconds] = /^\s*[μu]s: (\d+)$/m.exec(analyze("timespan", "--", text)) ?? [];
  return microseconds ? Number(microseconds) / 1000 : undefined;
}

function analyze(...args: string[]): string {
  const env = { ...process.env, TZ: "UTC", LC_ALL: "C" };
  return spawnSync("systemd-analyze", args, { encoding: "utf8", env, timeout: 10 * SECOND }).stdout ?? "";
}
