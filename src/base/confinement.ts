// What confines this process, as /proc tells, so that a hint can name the setting to change. Nothing here is read until
// something has failed, or a path leads where a sandbox may put something else. proc(5) has the formats.
import { existsSync, readlinkSync, statSync } from "node:fs";
import { basename, dirname, join, relative, resolve } from "node:path";
import {
  advise,
  EXIM,
  forbidsCall,
  HOMES,
  hidden,
  isWithin,
  MAILDROP,
  NO_NETLINK,
  NO_WRITABLE_CODE,
  networkRestrictions,
  noSetgidPostdrop,
  noSudo,
  offPath,
  ownUnit,
  type Properties,
  type Restriction,
  readKernelFile,
  readOnly,
  showUnit,
  TEMPORARY,
  type Use,
  without,
} from "./unit.ts";

const hintFor = (restrictions: Restriction[]): string | undefined => advise(ownUnit(), restrictions);

/** Where confinement is a likely cause but not a certain one, the usual hint follows its own. */
export function orElse(confined: string | undefined, usual: string): string {
  return confined ? `${confined}; or else ${usual}` : usual;
}

/** For a system call that failed with the error `code`, if confinement explains that. */
export function callHint(code: string, syscall: string, path: string | undefined): string | undefined {
  const isReading = /stat|read|scandir|access|realpath/.test(syscall) || (syscall === "open" && code !== "EROFS");
  const covered = path && /^(EROFS|EACCES|ENOENT)$/.test(code) ? hiding(path, isReading ? "read" : "write") : [];
  if (covered.length > 0) return hintFor(covered);
  if (code === "EROFS") return hintFor(path ? writing(path, syscall === "mkdir") : []);
  if (code === "EACCES") return hintFor(lacking("CAP_DAC_OVERRIDE"));
  if (code === "EPERM") return hintFor(lacking(...capabilitiesFor(syscall)));
  return code === "EINVAL" && syscall.includes("chown") ? hintFor(privateUsers()) : undefined;
}

/** All that keeps this process from writing in `directory`, whichever call has failed. The hint opens up `top`. */
export function writeHint(directory: string, top: string): string | undefined {
  const covered = hiding(directory, "write");
  return hintFor(covered.length > 0 ? covered : writingIn(directory, top));
}

/** If this process finds something else at `path` than the rest of the machine does, such as nothing. */
export function hiddenHint(path: string, use: Use): string | undefined {
  return hintFor(hiding(path, use));
}

/**
 * The same for a path that has not failed, which mostly costs no look at /proc. Only systemd's own hiding counts, as
 * any other sandbox may well hold the servers too.
 */
export function privateHint(path: string, use: Use): string | undefined {
  const real = followLinks(path);
  if (![...HOMES, ...TEMPORARY].some((top) => isWithin(real, top))) return undefined;
  return ownUnit() || MARKED.test(mountOf(real, "self")?.root ?? "") ? hiddenHint(real, use) : undefined;
}

/** For a program that is in none of `directories`. pipx and pip install into one that only a shell's PATH has. */
export function searchHint(program: string, directories: string[]): string | undefined {
  const covered = directories.flatMap((directory) => hiding(join(directory, program), "read"));
  if (covered.length > 0 || !ownUnit()) return hintFor(covered);
  const own = join(home(), ".local/bin");
  const unseen = hiding(own, "read");
  const mayBeThere = unseen.length > 0 || existsSync(join(own, program));
  return mayBeThere ? hintFor([offPath(own, directories), ...unseen]) : undefined;
}

/** For a port below 1024 that was refused. Undefined where becoming root is the plain way. */
export function portHint(): string | undefined {
  const capability = "CAP_NET_BIND_SERVICE";
  const unit = ownUnit();
  if (isRoot() || !unit || unit.user) return hintFor(lacking(capability));
  return hintFor([{ effect: "may not listen on a port below 1024", lines: [`AmbientCapabilities=${capability}`] }]);
}

let settings: Properties | undefined;

/** Those of this process's unit, if it has one. They are asked for once, as one cause may fail a thousand targets. */
function ownSettings(): Properties {
  const unit = ownUnit();
  settings ??= unit ? showUnit(unit) : {};
  return settings;
}

/** For a server that could not be reached. */
export function networkHint(): string | undefined {
  return hintFor(networkRestrictions(ownSettings()));
}

export function jitlessHint(): string {
  return `start Node without --jitless; if ${hintFor([NO_WRITABLE_CODE])?.replace(/;/, ",")}`;
}

/** How long a run may take, if systemd is stopping this one for taking longer. */
export function exceededLimit(): { limit: string; hint: string | undefined } | undefined {
  const unit = ownUnit();
  const { Result, Type, TimeoutStartUSec: limit } = unit ? showUnit(unit) : {};
  if (Result !== "timeout" || Type !== "oneshot" || !limit) return undefined;
  return { limit, hint: hintFor([{ effect: "limits the time of a run", lines: ["TimeoutStartSec=infinity"] }]) };
}

/** The programs that have lost their parent, and that systemd will kill as soon as this run ends. */
export function doomedPrograms(): { names: string[]; hint: string | undefined } | undefined {
  const unit = ownUnit();
  if (!unit) return undefined;
  const pids: string[] = readKernelFile(`/sys/fs/cgroup${unit.group}/cgroup.procs`).match(/\d+/g) ?? [];
  const orphans = pids.filter((pid) => Number(pid) !== process.pid && !pids.includes(status("PPid", pid)));
  if (orphans.length === 0) return undefined;
  const { Type, KillMode = "", RemainAfterExit, MainPID } = showUnit(unit);
  if (Type !== "oneshot" || RemainAfterExit === "yes" || ["process", "none"].includes(KillMode)) return undefined;
  const names = orphans.flatMap((pid) => (pid !== MainPID && status("Name", pid)) || []);
  const hint = hintFor([{ effect: "kills all its processes at the end", lines: ["KillMode=process"] }]);
  return names.length > 0 ? { names, hint } : undefined;
}

/** The capabilities that calls need, by the words in which programs say that they were not permitted. */
const PRIVILEGED_CALLS: [RegExp, string[]][] = [
  [
    /set\w*[ug]id|set ?groups|initgroups|change to root gid|\b(su|sudo|runuser|setpriv):/i,
    ["CAP_SETUID", "CAP_SETGID"],
  ],
  [/\b(set|p)rlimit|\bulimit:/i, ["CAP_SYS_RESOURCE"]],
  [/\bmlock/i, ["CAP_IPC_LOCK"]],
  [/kill|signal/i, ["CAP_KILL"]],
  [/chown|ownership/i, ["CAP_CHOWN"]],
  [/chmod|permissions|utime|times|rename|unlink|remove/i, ["CAP_FOWNER"]],
];

const capabilitiesFor = (call: string): string[] => PRIVILEGED_CALLS.find(([words]) => words.test(call))?.[1] ?? [];

/** For a program that failed or complained, going by the lines that it printed. It inherits all that confines this process. */
export function programHint(output: string[]): string | undefined {
  const mail = mailRestrictions(output.join("\n"));
  const byEffect = new Map(output.flatMap(restrictionsBehind).map((each) => [each.effect, each]));
  return hintFor(mail.length > 0 ? mail : [...byEffect.values()].slice(0, MOST_RESTRICTIONS));
}

function restrictionsBehind(line: string): Restriction[] {
  const paths = line.match(/(?<=['"‘])\/[^'"’]+|(?<![\w/.:~'"‘-])\/[^\s'"’:,;)]+/g) ?? [];
  const isUnwritable = /read-only file system/i.test(line);
  const isRefused = isUnwritable || /permission denied|no such file|nonexistent|not found/i.test(line);
  const use = isUnwritable || /cannot (create|touch)/i.test(line) ? "write" : "read";
  const covered = isRefused ? paths.flatMap((path) => hiding(path, use)) : [];
  if (covered.length > 0) return covered;
  // ssh may not say that it found neither keys nor known_hosts.
  if (/host key verification failed|permission denied \(\w/i.test(line)) return hiding(home(), "read");
  const last = paths.at(-1);
  if (isUnwritable) return last ? writing(last, line.includes("mkdir")) : anyWriting();
  if (/permission denied|not permitted|cannot chroot|be superuser/i.test(line)) return privilegesBehind(line);
  if (/no new privileges/.test(line)) return sudoRestrictions();
  return /(netlink|getifaddrs).*not supported/i.test(line) ? [NO_NETLINK] : [];
}

/** For a line that tells of a refusal. mount and nice word theirs as if a file were closed, and HAProxy gives no cause. */
function privilegesBehind(line: string): Restriction[] {
  if (/(?<![\w/.-])chroot\b|change root dir/i.test(line)) return [...lacking("CAP_SYS_CHROOT"), ...filtering("chroot")];
  if (/niceness|nice level|set ?priority|ioprio_set/i.test(line)) return lacking("CAP_SYS_NICE");
  if (/permission denied/i.test(line) && !/\bu?mount: /.test(line)) return lacking("CAP_DAC_OVERRIDE");
  const isFiltered = /namespace|unshare|setns|clone|mount/i.test(line) && ownUnit() && status("Seccomp") === "2";
  return isFiltered ? [NO_NAMESPACES] : lacking(...capabilitiesFor(line));
}

/** The unit has to be asked: in one that has no filter, this line would forbid every other call. */
function filtering(call: string): Restriction[] {
  const isForbidden = forbidsCall(ownSettings(), call);
  return isForbidden ? [{ effect: `forbids the system call ${call}`, lines: [`SystemCallFilter=${call}`] }] : [];
}

/** A program may fail on a thousand files. */
const MOST_RESTRICTIONS = 6;

/** What stops a hook that enters a container without the help of a daemon, as podman does. */
const NO_NAMESPACES: Restriction = {
  effect: "forbids namespaces and mounts",
  lines: ["CapabilityBoundingSet=~", "RestrictNamespaces=no", "SystemCallFilter="],
};

/** The root that sudo becomes has no capability beyond the bounding set. */
function sudoRestrictions(): Restriction[] {
  const missing = ["CAP_SETUID", "CAP_SETGID"].filter((capability) => !has(capability, "CapBnd"));
  return [
    noSudo(ownUnit() ? ownSettings() : { NoNewPrivileges: "yes" }),
    ...(missing.length > 0 ? [without(missing)] : []),
  ];
}

/** All that the sendmail of Exim or Postfix needs, as it only ever complains of the first. */
function mailRestrictions(output: string): Restriction[] {
  if (/^exim: /m.test(output)) {
    const directories = EXIM.directories.filter((path) => existsSync(path) && isMadeReadOnly(path));
    return [...lacking(...EXIM.capabilities), ...directories.map(readOnly)];
  }
  if (!/^postdrop: |\[getifaddrs\]/m.test(output) || !existsSync(MAILDROP)) return [];
  const isInGroup = process.getgroups?.().includes(statSync(MAILDROP).gid);
  return [
    ...(output.includes("Address family not supported") ? [NO_NETLINK] : []),
    ...(isMadeReadOnly(MAILDROP) ? [readOnly(MAILDROP)] : []),
    ...(ignoresSetuid() && !isInGroup && !has("CAP_DAC_OVERRIDE") ? [noSetgidPostdrop(isRoot())] : []),
  ];
}

/** Whether the setuid and setgid bits of the programs that this process runs are without effect. */
export const ignoresSetuid = (): boolean => status("NoNewPrivs") === "1";

const home = (): string => process.env.HOME ?? "/root";

const isRoot = (): boolean => process.geteuid?.() === 0;

function status(field: string, pid = "self"): string {
  return new RegExp(`^${field}:\\s*(.*)$`, "m").exec(readKernelFile(`/proc/${pid}/status`))?.[1] ?? "";
}

/** Their numbers, from capabilities(7). */
const CAPABILITIES: Record<string, number> = {
  CAP_CHOWN: 0,
  CAP_DAC_OVERRIDE: 1,
  CAP_FOWNER: 3,
  CAP_KILL: 5,
  CAP_SETGID: 6,
  CAP_SETUID: 7,
  CAP_NET_BIND_SERVICE: 10,
  CAP_IPC_LOCK: 14,
  CAP_SYS_CHROOT: 18,
  CAP_SYS_NICE: 23,
  CAP_SYS_RESOURCE: 24,
};

function has(capability: string, set: "CapEff" | "CapBnd" = "CapEff"): boolean {
  const bits = status(set).slice(-8);
  return bits ? (Number.parseInt(bits, 16) & (1 << (CAPABILITIES[capability] ?? 0))) !== 0 : isRoot();
}

/** Why root cannot use these capabilities, if it cannot. */
function lacking(...capabilities: string[]): Restriction[] {
  if (!isRoot() || capabilities.length === 0) return [];
  const missing = capabilities.filter((capability) => !has(capability));
  return [...(missing.length > 0 ? [without(missing)] : []), ...privateUsers()];
}

function privateUsers(): Restriction[] {
  const isAlone = /^\s*0\s+0\s+1\s*$/.test(readKernelFile("/proc/self/uid_map"));
  return isAlone ? [{ effect: "leaves root no power over ports or other users", lines: ["PrivateUsers=no"] }] : [];
}

/** Such as /etc and /var/lib, which hold too much to be opened up for the sake of one directory in them. */
const SHARED = /^\/(|etc|opt|srv|mnt|home|usr(\/(lib|local|share))?|var(\/(cache|lib|log|spool|www))?)$/;

/** What stands in the way of creating or replacing `path`, where the file system itself is writable. */
function writing(path: string, isDirectory: boolean): Restriction[] {
  const real = followLinks(path);
  if (!isMadeReadOnly(dirname(real))) return [];
  return writingIn(isDirectory && SHARED.test(dirname(real)) ? real : dirname(real));
}

function writingIn(directory: string, top = directory): Restriction[] {
  const real = followLinks(directory);
  const isClosed = [real, followLinks(top)].some((path) => isClosedToRoot(path, "write"));
  return [...(isMadeReadOnly(real) ? [readOnly(top)] : []), ...(isClosed ? lacking("CAP_DAC_OVERRIDE") : [])];
}

function anyWriting(): Restriction[] {
  return isMadeReadOnly("/usr")
    ? [{ effect: "makes most paths read-only", lines: ["ReadWritePaths=-/DIRECTORY"] }]
    : [];
}

const MODE_BITS = { read: 0o4, write: 0o3, enter: 0o1 };

/** Whether modes keep a root that has no capabilities from a path, or from making it. */
export function isClosedToRoot(path: string, use: Use | "enter"): boolean {
  if (!existsSync(path)) return isClosedToRoot(dirname(path), use);
  const { uid, gid, mode } = statSync(path);
  const granted = mode >> (uid === 0 ? 6 : gid === 0 ? 3 : 0);
  return (~granted & MODE_BITS[use]) !== 0 || (path !== "/" && isClosedToRoot(dirname(path), "enter"));
}

interface Mount {
  device: string;
  /** The directory of its file system that is mounted. */
  root: string;
  point: string;
  readOnly: boolean;
  fileSystemReadOnly: boolean;
}

const mountTables = new Map<string, { mounts: Mount[]; readAt: number }>();

/** One cause may fail a thousand targets, while a daemon outlives any table. */
const FRESH_FOR = 1000;

/** The mount that holds `path` for a process. */
export function mountOf(path: string, pid: "self" | "1"): Mount | undefined {
  let table = mountTables.get(pid);
  if (!table || performance.now() - table.readAt > FRESH_FOR) {
    const mounts = readKernelFile(`/proc/${pid}/mountinfo`).split("\n").filter(Boolean).map(parseMount);
    table = { mounts: mounts.sort((a, b) => a.point.length - b.point.length), readAt: performance.now() };
    mountTables.set(pid, table);
  }
  return table.mounts.findLast(({ point }) => isWithin(path, point));
}

function parseMount(line: string): Mount {
  const fields = line
    .split(" ")
    .map((field) => field.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8))));
  const [, , device = "", root = "", point = "", options = ""] = fields;
  const isReadOnly = (list = ""): boolean => list.split(",").includes("ro");
  return { device, root, point, readOnly: isReadOnly(options), fileSystemReadOnly: isReadOnly(fields.at(-1)) };
}

/** Where on which file system `path` lies. */
const placeOf = (path: string, { device, root, point }: Mount): string => device + join(root, relative(point, path));

/** The mount that the rest of the machine has at `path`. Unknown where process 1 is hidden, or has another root. */
function machineMountOf(path: string): Mount | undefined {
  const [ours, theirs] = [mountOf("/", "self"), mountOf("/", "1")];
  return ours && theirs && placeOf("/", ours) === placeOf("/", theirs) ? mountOf(path, "1") : undefined;
}

/** Whether it is read-only for this process alone. */
export function isMadeReadOnly(path: string): boolean {
  const ours = mountOf(path, "self");
  if (!ours?.readOnly || ours.fileSystemReadOnly) return false;
  const theirs = machineMountOf(path);
  return theirs ? !theirs.readOnly : ownUnit() !== undefined;
}

/** What systemd mounts over the paths that it hides. */
const MARKED = /\/inaccessible\/(dir|reg)$|\/systemd-private-[^/]+\/tmp$/;

function hiding(path: string, use: Use): Restriction[] {
  const real = followLinks(path);
  const ours = mountOf(real, "self");
  if (!ours) return [];
  const theirs = machineMountOf(real);
  const isMarked = MARKED.test(ours.root);
  const isUsual = [...HOMES, ...TEMPORARY].includes(ours.point);
  const isHidden = theirs ? (isMarked || isUsual) && placeOf(real, ours) !== placeOf(real, theirs) : isMarked;
  if (!isHidden) return [];
  // Whose directory it is cannot be seen from here, and it is mostly another user's.
  const mayBeClosed = use === "write" && ours.point !== "/root";
  return [hidden(ours.point, use), ...(mayBeClosed ? lacking("CAP_DAC_OVERRIDE") : [])];
}

/** As many as the kernel follows. */
const MOST_LINKS = 40;

/** As realpath, but it also follows a link to what is absent or closed. */
export function followLinks(path: string, budget = { links: MOST_LINKS }): string {
  const full = resolve(path);
  if (full === "/") return full;
  const parent = followLinks(dirname(full), budget);
  const here = join(parent, basename(full));
  try {
    const destination = resolve(parent, readlinkSync(here));
    return budget.links-- > 0 ? followLinks(destination, budget) : here;
  } catch {
    return here;
  }
}
