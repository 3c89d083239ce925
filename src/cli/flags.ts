// What a flag is, and the flags that every command takes.
import {
  DEFAULT_HOOK_DIRS,
  DEFAULT_HOOK_TIMEOUT,
  DEFAULT_JOBS,
  DEFAULT_LOCK_TIMEOUT,
  DEFAULT_ORDER_TIMEOUT,
  DEFAULT_STATE_DIR,
} from "../base/defaults.ts";
import { MINUTE } from "../base/time.ts";

/** `value` is the word that stands for the value in help. It also tells completion what to offer. */
export type Flag = { help: string; short?: string; hidden?: boolean } & (
  | { type: "boolean"; default?: boolean }
  | { type: "string"; value: string; choices?: readonly string[]; default?: string; multiple?: boolean }
  | { type: "integer"; min: number; max: number; default?: number }
  /** Written as 90s or 1h30m, the default too; its value is in milliseconds. */
  | { type: "duration"; default?: string }
);

export type Flags = Record<string, Flag>;

type Single<F> = F extends { type: "boolean" }
  ? boolean
  : F extends { type: "integer" | "duration" }
    ? number
    : F extends { choices: readonly (infer Choice)[] }
      ? Choice
      : string;

type Value<F> = F extends { multiple: true }
  ? Single<F>[]
  : F extends { type: "boolean" } | { default: unknown }
    ? Single<F>
    : Single<F> | undefined;

export type FlagValues<F extends Flags> = { [Name in keyof F]: Value<F[Name]> };

const timeout = (length: number, help: string) => ({ type: "duration", default: `${length / MINUTE}m`, help }) as const;

export const MAIN_FLAGS = {
  state: { type: "string", value: "DIR", help: `State directory (default: $ACME_STATE_DIR, or ${DEFAULT_STATE_DIR})` },
  hooks: {
    type: "string",
    value: "DIR",
    multiple: true,
    help: `Hook directory; may be repeated (default: $ACME_HOOKS_DIR, or ${DEFAULT_HOOK_DIRS.join(", ")})`,
  },
  batch: { type: "boolean", help: "Never ask, and print nothing when all goes well" },
  stdio: { type: "boolean", help: "Ask questions as plain lines, even without a terminal" },
  "response-file": { type: "string", value: "FILE", help: "Answers to questions (default: conf/responses)" },
  jobs: { type: "integer", min: 1, max: 1000, default: DEFAULT_JOBS, help: "Targets to work on at a time" },
  "lock-timeout": timeout(DEFAULT_LOCK_TIMEOUT, "How long to wait for another run to end"),
  "hook-timeout": timeout(DEFAULT_HOOK_TIMEOUT, "How long a hook may run"),
  "order-timeout": timeout(DEFAULT_ORDER_TIMEOUT, "How long to work on one order in a run"),
  help: { type: "boolean", short: "h", help: "Show help" },
  "help-long": { type: "boolean", help: "Show help for every command and flag" },
  "help-man": { type: "boolean", help: "Print the manual page, in roff" },
  version: { type: "boolean", help: "Show the version" },
} as const satisfies Flags;

const limit = (sink: string) =>
  ({ type: "string", value: "LEVEL", default: "debug", help: `A further limit for ${sink}` }) as const;

export const LOG_FLAGS = {
  "xlog.severity": {
    type: "string",
    value: "LEVEL",
    default: "notice",
    help: "Log from this level up: error, warning, notice, info, debug, or a syslog number",
  },
  "xlog.stderr": { type: "boolean", default: true, help: "Do not log to standard error" },
  "xlog.stderrseverity": limit("standard error"),
  "xlog.file": { type: "string", value: "FILE", help: "Append the log to this file" },
  "xlog.fileseverity": limit("the file"),
  "xlog.syslog": { type: "boolean", help: "Log to syslog, through logger(1)" },
  "xlog.syslogseverity": limit("syslog"),
  "xlog.facility": { type: "string", value: "FACILITY", default: "daemon", help: "The syslog facility" },
  "xlog.journal": { type: "boolean", help: "Log to the systemd journal, through logger(1)" },
  "xlog.journalseverity": limit("the journal"),
} as const satisfies Flags;

const serviceSwitch = { type: "boolean", help: "", hidden: true } as const;
const serviceSetting = { type: "string", value: "VALUE", help: "", hidden: true } as const;

/** acmetool takes these with any command. One that honours some of them lists those among its own flags. */
export const SERVICE_FLAGS = {
  "service.uid": serviceSetting,
  "service.gid": serviceSetting,
  "service.chroot": serviceSetting,
  "service.pidfile": serviceSetting,
  "service.cpuprofile": serviceSetting,
  "service.debugserveraddr": serviceSetting,
  "service.daemon": serviceSwitch,
  "service.stderr": serviceSwitch,
  "service.fork": serviceSwitch,
} as const satisfies Flags;

export const GLOBAL_FLAGS = { ...MAIN_FLAGS, ...LOG_FLAGS, ...SERVICE_FLAGS };

/** For the commands that have a schema in schema/. */
export const JSON_FLAG = { type: "boolean", help: "Print the result as one JSON document" } as const;

/** A flag's name as help and completion give it: a switch that is on by default is shown as no-NAME. */
export function spelling(name: string, flag: Flag): string {
  return flag.default === true ? `no-${name}` : name;
}

export function visibleFlags(flags: Flags): [string, Flag][] {
  return Object.entries(flags).filter(([, { hidden }]) => !hidden);
}
