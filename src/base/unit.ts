// What systemd says about a unit, and how to tell someone to change it.
import { existsSync, readFileSync } from "node:fs";
import { unique } from "./collections.ts";
import { shellWord } from "./text.ts";
import { SECOND } from "./time.ts";

export interface Unit {
  name: string;
  /** It belongs to a user's own systemd. */
  user: boolean;
}

/** Something that a unit forbids, and acmake needs. */
export interface Restriction {
  /** What the unit does, as in "makes /srv read-only". */
  effect: string;
  /** The settings that lift it. */
  lines: string[];
  /** A directory that they name, and that has to be made first. */
  missing?: string | undefined;
}

/** A file of /proc or /sys; empty where there is none. */
export function readKernelFile(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return "";
  }
}

/** The service that this process runs as. A cron job is in cron's control group, but lacks systemd's variable. */
export function ownUnit(): (Unit & { group: string }) | undefined {
  if (!process.env.INVOCATION_ID) return undefined;
  const [, group, name] =
    /^\d+:(?:name=systemd)?:(.*\/(.+\.service))$/m.exec(readKernelFile("/proc/self/cgroup")) ?? [];
  return group && name ? { name, group, user: /\/user@\d+\.service\//.test(group) } : undefined;
}

/** A unit's settings and state, by the names that `systemctl show` gives them. None if systemd cannot be asked. */
export type Properties = Partial<Record<string, string>>;

export function showUnit(unit: Unit): Properties {
  const { spawnSync } = process.getBuiltinModule("node:child_process");
  const args = [...(unit.user ? ["--user"] : []), "show", "--", unit.name];
  const { stdout } = spawnSync("systemctl", args, { encoding: "utf8", timeout: 5 * SECOND });
  const properties: Properties = {};
  for (const [, name = "", value] of (stdout ?? "").matchAll(/^(\w+)=(.+)$/gm)) {
    properties[name] = name in properties ? `${properties[name]} ${value}` : value;
  }
  return properties;
}

/** The hint for lifting `restrictions`, if there are any. Without a unit, they come from a container or the like. */
export function advise(unit: Unit | undefined, restrictions: Restriction[]): string | undefined {
  if (restrictions.length === 0) return undefined;
  const effects = unique(restrictions.map(({ effect }) => effect)).join(", and ");
  const lines = unique(restrictions.flatMap(({ lines }) => lines));
  // A hint is one line wherever it is shown, and systemd takes two settings on one line for one.
  const numbered = lines.map((line, index) => `(${index + 1}) ${line}`).join(" ");
  const settings =
    lines.length > 1 ? ` these ${lines.length} settings, each on a line of its own: ${numbered}` : `: ${lines[0]}`;
  if (!unit) return `whatever started acmake ${effects}; change that there, as a systemd unit would with${settings}`;
  const missing = unique(restrictions.flatMap(({ missing }) => missing ?? []));
  const make = missing.length > 0 ? `"mkdir -p ${missing.map(shellWord).join(" ")}", then ` : "";
  return `${unit.name} ${effects}; run ${make}"${commandFor(unit, "systemctl edit")}", and under [Service] add${settings}`;
}

/** A command of systemd's about the unit, such as "systemctl start", as it is to be typed. */
export function commandFor({ name, user }: Unit, command: string): string {
  return `${user ? command.replace(" ", " --user ") : command} ${shellWord(name)}`;
}

export const isWithin = (path: string, directory: string): boolean =>
  directory === "/" || path === directory || path.startsWith(`${directory}/`);

/** What ProtectHome= and PrivateTmp= cover. */
export const HOMES = ["/home", "/root", "/run/user"];
export const TEMPORARY = ["/tmp", "/var/tmp"];

export type Use = "read" | "write";

function unitWord(text: string): string {
  const word = text.replaceAll("%", "%%");
  return /[\s"'\\]/.test(word) ? JSON.stringify(word) : word;
}

export function readOnly(directory: string): Restriction {
  return {
    effect: `makes ${directory} read-only`,
    // Without the "-", the unit would no longer start once the directory is gone.
    lines: [`ReadWritePaths=${unitWord(`-${directory}`)}`],
    missing: existsSync(directory) ? undefined : directory,
  };
}

/** `top` is the directory that has something else mounted on it. */
export function hidden(top: string, use: Use): Restriction {
  const writable = use === "write" ? readOnly(top).lines : [];
  if (TEMPORARY.includes(top)) {
    return { effect: `has a ${top} of its own, which nothing else sees`, lines: ["PrivateTmp=no", ...writable] };
  }
  const home = `ProtectHome=${use === "read" ? "read-only" : "no"}`;
  return { effect: `hides ${top}`, lines: HOMES.includes(top) ? [home] : ["InaccessiblePaths=", ...writable] };
}

export function without(capabilities: string[]): Restriction {
  return {
    effect: `leaves root without ${capabilities.join(" and ")}`,
    lines: [`CapabilityBoundingSet=${capabilities.join(" ")}`],
  };
}

/** A unit cannot add to its PATH, so the line repeats the `directories` that it has. */
export function offPath(directory: string, directories: string[]): Restriction {
  const setting = `PATH=${[...directories, directory].join(":")}`;
  return { effect: `leaves ${directory} out of PATH`, lines: [`Environment=${unitWord(setting)}`] };
}

/** The settings with which systemd turns on NoNewPrivileges= for a user other than root, and the value that lifts each. */
const SETUID_BARS = {
  NoNewPrivileges: "no",
  DynamicUser: "no",
  LockPersonality: "no",
  MemoryDenyWriteExecute: "no",
  PrivateDevices: "no",
  ProtectClock: "no",
  ProtectHostname: "no",
  ProtectKernelLogs: "no",
  ProtectKernelModules: "no",
  ProtectKernelTunables: "no",
  RestrictNamespaces: "no",
  RestrictRealtime: "no",
  RestrictSUIDSGID: "no",
  RestrictAddressFamilies: "",
  SystemCallArchitectures: "",
  SystemCallFilter: "",
  SystemCallLog: "",
};

/** Without D-Bus only root can ask systemd which of them are set, and any other user is given them all. */
export function noSudo(unit: Properties): Restriction {
  const all = Object.entries(SETUID_BARS);
  const set = all.filter(([name]) => !["no", "~"].includes(unit[name] ?? "no"));
  return {
    effect: "keeps sudo from working, by NoNewPrivileges= or the settings that imply it",
    lines: (set.length > 0 ? set : all).map(([name, off]) => `${name}=${off}`),
  };
}

export const NO_NETLINK: Restriction = {
  effect: "forbids netlink sockets",
  lines: ["RestrictAddressFamilies=AF_NETLINK"],
};

export const NO_WRITABLE_CODE: Restriction = {
  effect: "forbids the writable code that Node needs",
  lines: ["MemoryDenyWriteExecute=no"],
};

/** A list names what is allowed or, after a "~", what is not. */
const forbids = (word: string, list = "~"): boolean => list.startsWith("~") === list.split(/[~ ]/).includes(word);

export const forbidsFamily = (unit: Properties, family: string): boolean =>
  forbids(family, unit.RestrictAddressFamilies);

export const forbidsCall = (unit: Properties, call: string): boolean => forbids(call, unit.SystemCallFilter);

/** What may keep a unit from reaching a server. */
export function networkRestrictions(properties: Properties): Restriction[] {
  const { PrivateNetwork, IPAddressDeny } = properties;
  const families = ["AF_INET", "AF_INET6"].filter((family) => forbidsFamily(properties, family)).join(" ");
  return [
    PrivateNetwork === "yes" && { effect: "has no network", lines: ["PrivateNetwork=no"] },
    families !== "" && { effect: `forbids ${families} sockets`, lines: [`RestrictAddressFamilies=${families}`] },
    IPAddressDeny !== undefined && { effect: `blocks ${IPAddressDeny}`, lines: ["IPAddressDeny="] },
  ].filter((restriction) => restriction !== false);
}

export const MAILDROP = "/var/spool/postfix/maildrop";

/**
 * Postfix's sendmail queues a message through postdrop, whose setgid bit is the only way into that directory.
 * Root is given a capability instead of the group, because a unit does not start if a group that it names is gone.
 */
export function noSetgidPostdrop(asRoot: boolean): Restriction {
  const lines = asRoot ? without(["CAP_DAC_OVERRIDE"]).lines : ["SupplementaryGroups=postdrop"];
  return { effect: "keeps postdrop from taking its group", lines };
}

/** What Exim needs in order to queue a message, as Debian lays it out. */
export const EXIM = { directories: ["/var/spool/exim4", "/var/log/exim4"], capabilities: ["CAP_SETUID", "CAP_SETGID"] };
