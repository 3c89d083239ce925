import { spawnSync } from "node:child_process";
import { openSync, writeSync } from "node:fs";
import { asError, refuseHidden } from "../base/error.ts";
import type { Event, Message, Report } from "../base/events.ts";
import { abridge, printable } from "../base/text.ts";
import { formatTime, SECOND } from "../base/time.ts";
import { didYouMean, usageError } from "./arguments.ts";
import type { FlagValues, LOG_FLAGS } from "./flags.ts";
import type { Output, Span } from "./output.ts";
import { showMessage } from "./view/message.ts";

export type Level = "error" | "warning" | "notice" | "info" | "debug";

export type Log = (level: Level, message: Message) => void;

type LogFlags = FlagValues<typeof LOG_FLAGS>;

/** Syslog's numbers (RFC 5424 section 6.2.1). */
export const LEVELS: Record<Level, number> = { error: 3, warning: 4, notice: 5, info: 6, debug: 7 };

const OTHER_NAMES = { none: -1, emergency: 0, emerg: 0, alert: 1, critical: 2, crit: 2, err: 3, warn: 4, trace: 8 };
const SEVERITIES = new Map(Object.entries({ ...LEVELS, ...OTHER_NAMES }));

/** In the order of their numbers; 12 to 15 have no portable names. */
export const FACILITIES = [
  ..."kern user mail daemon auth syslog lpr news uucp cron authpriv ftp".split(" "),
  ...Array<string>(4).fill(""),
  ...Array.from({ length: 8 }, (_, number) => `local${number}`),
];

/** Logs as the --xlog flags say. A destination that fails is reported once, and never stops a renewal. */
export function openLog(flags: LogFlags, stderr: Output): Log {
  const toStderr = stderrLog(stderr);
  const facility = facilityOf(flags["xlog.facility"]);
  const overall = severity(flags, "xlog.severity");
  const destinations = [
    { name: "stderr", open: (): Log => toStderr },
    { name: "file", open: (): Log => fileLog(flags["xlog.file"] ?? "") },
    { name: "syslog", open: (): Log => syslog(facility) },
    { name: "journal", open: (): Log => journal(facility) },
  ] as const;

  const sinks = destinations.flatMap(({ name, open }): Log[] => {
    const limit = Math.min(overall, severity(flags, `xlog.${name}severity`));
    if (!flags[`xlog.${name}`]) return [];
    let failing = false;
    const attempt = <T>(work: () => T): T | undefined => {
      try {
        return work();
      } catch (error) {
        const { message, hint } = asError(error);
        if (!failing) toStderr("warning", { subject: `--xlog.${name}`, message: `cannot log: ${message}`, hint });
        failing = true;
        return undefined;
      }
    };
    // Opened now, while the process has the privileges that it started with.
    const sink = attempt(open);
    return [(level, message) => LEVELS[level] <= limit && attempt(() => sink?.(level, message))];
  });

  return (level, message) => {
    for (const sink of sinks) sink(level, message);
  };
}

export function stderrLog(stderr: Output): Log {
  let lastHint: string | undefined;
  return (level, message) => {
    const lead: Span[] = [
      { text: "acmake: ", style: level === "error" ? "red" : undefined },
      { text: level === "warning" ? "warning: " : "", style: "yellow" },
    ];
    // When a CA is down, someone who is watching needs the advice once, and not for each of 200 targets.
    const repeated = message.hint === lastHint && stderr.columns() !== undefined;
    const { subject, details, hint } = message;
    showMessage(stderr, lead, { subject, message: message.message, details, hint: repeated ? undefined : hint }, 2);
    lastHint = hint;
  };
}

function lines({ subject, message, details = [], hint }: Message): string[] {
  const rest = [...details.flatMap((detail) => detail.split("\n")), ...(hint ? [`hint: ${hint}`] : [])];
  return [subject ? `${subject}: ${message}` : message, ...rest.map((line) => `  ${line}`)].map(printable);
}

function fileLog(path: string): Log {
  refuseHidden(path, "write");
  const fd = openSync(path, "a", 0o640);
  return (level, message) => {
    const prefix = `${new Date().toISOString()} acmake[${process.pid}] ${level}: `;
    const stamped = lines(message).map((line) => `${prefix}${line}\n`);
    writeSync(fd, stamped.join(""));
  };
}

function syslog(facility: string): Log {
  return (level, message) => {
    const input = lines(message);
    // logger breaks a line at 1 KiB, even within a URL. Not every logger has the flag, so it is given only then.
    const longest = input.reduce((most, line) => Math.max(most, Buffer.byteLength(line)), 0);
    const size = longest > 1000 ? ["--size", `${longest + 1}`] : [];
    logger(["-t", "acmake", "-p", `${facility}.${level === "error" ? "err" : level}`, ...size], input);
  };
}

function journal(facility: string): Log {
  const origin = ["SYSLOG_IDENTIFIER=acmake", `SYSLOG_FACILITY=${FACILITIES.indexOf(facility)}`];
  return (level, message) =>
    logger(
      ["--journald"],
      [...origin, `PRIORITY=${LEVELS[level]}`, ...lines(message).map((line) => `MESSAGE=${line}`)],
    );
}

/** Syslog and the journal listen on Unix datagram sockets, which Node cannot open. */
function logger(args: string[], input: string[]): void {
  const options = { input: `${input.join("\n")}\n`, encoding: "utf8", timeout: 5 * SECOND } as const;
  const { error, status, stderr } = spawnSync("logger", args, options);
  if (status === 0) return;
  throw usageError(error?.message ?? stderr.trim(), "this needs logger(1) on PATH, and a running log daemon");
}

function severity(flags: LogFlags, name: keyof LogFlags & `${string}severity`): number {
  const text = flags[name];
  const level = /^\d$/.test(text) ? Number(text) : SEVERITIES.get(text.toLowerCase());
  if (level !== undefined) return level;
  const expected = `${Object.keys(LEVELS).join(", ")} or a number`;
  throw usageError(`--${name} takes ${expected}, not "${text}"`, didYouMean(text, SEVERITIES.keys()));
}

function facilityOf(text: string): string {
  if (text && FACILITIES.includes(text.toLowerCase())) return text.toLowerCase();
  throw usageError(`--xlog.facility takes a syslog facility such as daemon or local0, not "${text}"`);
}

/** Turns each event of a run into a log message. */
export function logEvents(log: Log, issuedLevel: Level = "info"): Report {
  return (event: Event): void => {
    switch (event.type) {
      case "error":
        log("error", event.error);
        if (event.error.code === "internal" && event.error.cause instanceof Error) {
          log("debug", { message: "stack trace", details: [event.error.cause.stack ?? ""] });
        }
        break;
      case "progress":
        log("debug", { subject: event.target, message: event.step });
        break;
      case "issued": {
        const message = `obtained a certificate for ${abridge(event.names)}, valid until ${formatTime(event.notAfter)}`;
        log(issuedLevel, { subject: event.target, message });
        break;
      }
      case "linked":
        log("info", { message: `updated ${abridge(event.links.map((link) => `live/${link}`))}` });
        break;
      default:
        if ("message" in event) log(event.type, event);
    }
  };
}
