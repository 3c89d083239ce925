// Checks that the unit which renews may do what a shell may. `check` runs outside it, so it goes by its settings.

import { existsSync } from "node:fs";
import { constants } from "node:os";
import { basename, dirname } from "node:path";
import { isExim } from "../alert/mail.ts";
import { findIn, findProgram, interpreterOf, searchPath } from "../base/child.ts";
import { groupBy, unique } from "../base/collections.ts";
import { followLinks, isClosedToRoot } from "../base/confinement.ts";
import { abridge } from "../base/text.ts";
import {
  advise,
  commandFor,
  EXIM,
  forbidsFamily,
  HOMES,
  hidden,
  isWithin,
  MAILDROP,
  NO_NETLINK,
  NO_WRITABLE_CODE,
  noSetgidPostdrop,
  offPath,
  type Properties,
  type Restriction,
  readOnly,
  showUnit,
  TEMPORARY,
  type Unit,
  type Use,
  without,
} from "../base/unit.ts";
import { dnsNeeds } from "../challenge/dns/needs.ts";
import { siteRootOf } from "../challenge/http/webroot.ts";
import type { Survey } from "../run/survey.ts";
import { findJobs, type RenewalJob, runsAcmetool } from "../setup/find-jobs.ts";
import { challengesOf, type Target } from "../target/target.ts";
import { type Finding, finding } from "./finding.ts";

/** Something that runs have to do, and what keeps the unit from it. */
interface Need {
  /** As in "write the state directory". */
  what: string;
  restrictions: Restriction[];
}

export function checkUnits(survey: Survey): Finding[] {
  const jobs = findJobs(survey.stateDir).filter((job) => /\.(timer|service)$/.test(job.file) && !runsAcmetool(job));
  return jobs.flatMap((job) => {
    const unit = serviceOf(job);
    const properties = showUnit(unit);
    return [...lastFailure(unit, properties), ...unmetNeeds(survey, job, unit, properties)];
  });
}

function unmetNeeds(survey: Survey, job: RenewalJob, unit: Unit, properties: Properties): Finding[] {
  // A "+" before the command lifts the restrictions.
  if (/flags=[^;]*privileged/.test(properties.ExecStartEx ?? "")) return [];
  const unmet = needsOf(survey, job, properties).filter(({ restrictions }) => restrictions.length > 0);
  return [...groupBy(unmet, ({ restrictions }) => advise(unit, restrictions))].map(([hint, needs]) => {
    const message = `cannot ${abridge(unique(needs.map(({ what }) => what)))}`;
    return finding("timer", "failed", { subject: unit.name, message, hint });
  });
}

/** A run that never began, or was killed, has left no record and sent no alert. */
function lastFailure(unit: Unit, properties: Properties): Finding[] {
  const message = silentEnd(properties);
  if (!message) return [];
  const paths = ["ReadWritePaths", "ReadOnlyPaths", "InaccessiblePaths"].flatMap((name) => wordsOf(properties[name]));
  const gone = paths.filter((path) => path.startsWith("/") && !existsSync(path));
  const step =
    properties.ExecMainStatus === "226" && gone.length > 0
      ? `make ${abridge(gone)} again, or put a "-" before it where the unit names it, which lets it be absent`
      : `put right what "${commandFor(unit, "journalctl -u")}" shows`;
  const hint = `${step}; then run: ${commandFor(unit, "systemctl start")}`;
  return [finding("timer", "failed", { subject: unit.name, message, hint })];
}

/** The usual ones among systemd's own exit codes, which start at 200. systemd.exec(5) has them all. */
const EXIT_NAMES: Record<string, string> = { 200: "CHDIR", 203: "EXEC", 216: "GROUP", 217: "USER", 226: "NAMESPACE" };

function silentEnd({ Result = "success", ExecMainStatus: status = "0" }: Properties): string | undefined {
  // acmake itself tells of a run that systemd stops for taking too long.
  if (["success", "timeout", "exec-condition"].includes(Result)) return undefined;
  if (Result === "oom-kill") return "its last run was killed for lack of memory";
  if (status === "0") return `it last failed outside acmake, with the result "${Result}"`;
  if (Result === "signal" || Result === "core-dump") {
    const [name] = Object.entries(constants.signals).find(([, number]) => number === Number(status)) ?? [];
    return `its last run was killed by ${name ?? `signal ${status}`}`;
  }
  // A shell, or env in a #! line, gives these two for a program that it cannot run.
  if (Number(status) < 200 && status !== "126" && status !== "127") return undefined;
  return `it last failed before acmake could start, with status ${[status, EXIT_NAMES[status]].filter(Boolean).join("/")}`;
}

const isUsers = ({ file }: RenewalJob): boolean => file.includes("/systemd/user/");

function serviceOf(job: RenewalJob): Unit {
  const unit = { name: basename(job.file), user: isUsers(job) };
  return job.kind === "timer" ? { ...unit, name: showUnit(unit).Unit ?? unit.name.replace(/timer$/, "service") } : unit;
}

function needsOf({ stateDir, hookDirs, plans, snapshot }: Survey, job: RenewalJob, unit: Properties): Need[] {
  const rules = pathRules(unit);
  const read = (what: string, path: string): Need => ({ what, restrictions: using(rules, unit, path, "read") });
  const write = (what: string, path: string, top = path): Need => ({
    what,
    restrictions: using(rules, unit, path, "write", top),
  });
  const targets = plans.flatMap((plan) => (plan.state === "invalid" ? [] : plan.claim.target));
  const challenges = targets.flatMap(challengesOf);
  const programs = unique([/path=(\S+)/.exec(unit.ExecStartEx ?? "")?.[1] ?? "", job.program]);
  const secrets = [...targets.flatMap(filesOf), ...(snapshot.alerts?.urlFiles ?? []).map(({ path }) => path)];
  return [
    { what: "start Node", restrictions: starting(unit) },
    ...programs.filter((path) => path.startsWith("/")).map((path) => read(`run ${path}`, path)),
    write(`write in ${stateDir}`, stateDir),
    ...hookDirs.filter(existsSync).map((path) => read(`run the hooks in ${path}`, path)),
    ...unique(secrets).map((path) => read(`read ${path}`, path)),
    ...challenges.flatMap((challenge) =>
      dnsNeeds(challenge).programs.flatMap((program) => running(rules, unit, job, program, challenge.env.PATH)),
    ),
    ...unique(challenges.flatMap(({ webrootPaths }) => webrootPaths)).map((path) =>
      write(`write in ${path}`, path, siteRootOf(path)),
    ),
    ...targets.flatMap(({ install }) => install).map(({ path }) => write(`install ${path}`, dirname(path))),
    ...(snapshot.alerts?.named.includes("mail") ? [{ what: "send mail", restrictions: mailing(rules, unit) }] : []),
  ];
}

/** The files that a target's settings name. */
function filesOf(target: Target): string[] {
  const { issuers, csr } = target;
  const dns = challengesOf(target).flatMap((challenge) => dnsNeeds(challenge).files);
  const paths = [...issuers.flatMap(({ caBundle, eab }) => [caBundle, eab?.keyFile]), csr?.path, ...dns];
  return paths.filter((path) => typeof path === "string");
}

/** For a program that runs start, found through the target's own PATH if it sets one. */
function running(rules: PathRule[], unit: Properties, job: RenewalJob, program: string, ownPath?: string): Need[] {
  const unitPath = wordsOf(unit.Environment).findLast((word) => word.startsWith("PATH="));
  const directories = ownPath?.split(":") ?? searchPath(unitPath?.slice("PATH=".length) ?? "");
  const found = findIn(directories, program);
  const path = found ?? findProgram(program);
  if (!path) return [];
  // systemd's own PATH is unknown here, but has no home directory in it unless it is a user's.
  const isInHome = HOMES.some((home) => isWithin(path, home));
  const mayHaveOtherPath =
    ownPath || unit.EnvironmentFiles || unit.ExecSearchPath || unit.ExecStartEx?.includes("PATH=");
  const isOffPath = !found && isInHome && !mayHaveOtherPath && !isUsers(job);
  const files = [path, interpreterOf(path) ?? []].flat();
  const restrictions = [
    ...(isOffPath ? [offPath(dirname(path), directories)] : []),
    ...files.flatMap((file) => using(rules, unit, file, "read")),
  ];
  return [{ what: `run ${path}`, restrictions }];
}

/** Node dies of these before any of acmake has run, so nothing else can tell of them. */
function starting(unit: Properties): Restriction[] {
  const { MemoryDenyWriteExecute, ExecStartEx, Environment, SystemCallFilter = "~", SystemCallErrorNumber } = unit;
  const isJitless = `${ExecStartEx} ${Environment}`.includes("--jitless");
  // With no error number set, a call that is filtered out kills, and systemd shows a number that no error has.
  const kills = !(Number(SystemCallErrorNumber) > 0 && Number(SystemCallErrorNumber) < 4096);
  const isFiltered = SystemCallFilter.startsWith("~") === SystemCallFilter.split(/[~ ]/).includes("pkey_alloc");
  return [
    ...(MemoryDenyWriteExecute === "yes" && !isJitless ? [NO_WRITABLE_CODE] : []),
    ...(isFiltered && kills && process.arch === "x64"
      ? [{ effect: "forbids a system call that Node makes", lines: ["SystemCallFilter=@pkey"] }]
      : []),
  ];
}

function mailing(rules: PathRule[], unit: Properties): Restriction[] {
  const readOnlyOf = (paths: string[]): Restriction[] =>
    paths.filter((path) => existsSync(path) && ruleFor(rules, path)?.access === "read").map(readOnly);
  if (isExim(findProgram("sendmail") ?? "/")) {
    const missing = EXIM.capabilities.filter((capability) => rootLacks(unit, capability));
    return [...(missing.length > 0 ? [without(missing)] : []), ...readOnlyOf(EXIM.directories)];
  }
  if (!findProgram("postdrop") || !existsSync(MAILDROP)) return [];
  const isInGroup = wordsOf(unit.SupplementaryGroups).includes("postdrop");
  const mayOverride = (unit.User ?? "root") === "root" && !rootLacks(unit, "CAP_DAC_OVERRIDE");
  return [
    ...(forbidsFamily(unit, "AF_NETLINK") ? [NO_NETLINK] : []),
    ...readOnlyOf([MAILDROP]),
    ...(unit.NoNewPrivileges === "yes" && !isInGroup && !mayOverride
      ? [noSetgidPostdrop((unit.User ?? "root") === "root")]
      : []),
  ];
}

/** `top` is the directory to open up for writing. */
function using(rules: PathRule[], unit: Properties, path: string, use: Use, top = path): Restriction[] {
  const real = followLinks(path);
  const rule = ruleFor(rules, real);
  // The groups that it is given may well be what lets it in.
  const isClosed = rootLacks(unit, "CAP_DAC_OVERRIDE") && !unit.SupplementaryGroups && isClosedToRoot(real, use);
  return [
    ...(rule?.access === "none" ? [hidden(rule.path, use)] : []),
    ...(rule?.access === "read" && use === "write" ? [readOnly(top)] : []),
    ...(isClosed ? [without(["CAP_DAC_OVERRIDE"])] : []),
  ];
}

/** Whether it runs as root, but without that capability. */
function rootLacks({ User = "root", LoadState, CapabilityBoundingSet }: Properties, capability: string): boolean {
  return (
    User === "root" && LoadState === "loaded" && !wordsOf(CapabilityBoundingSet).includes(capability.toLowerCase())
  );
}

interface PathRule {
  path: string;
  access: Use | "none";
}

/** The deepest counts, and of two for one path the later. */
function ruleFor(rules: PathRule[], path: string): PathRule | undefined {
  return rules.findLast((rule) => isWithin(path, rule.path));
}

const PROTECTED: Record<string, string[]> = {
  yes: ["/usr", "/boot", "/efi"],
  full: ["/usr", "/boot", "/efi", "/etc"],
  strict: ["/"],
};

/** The directories that systemd makes for a unit, which it may always write. */
const OWN_DIRECTORIES = {
  StateDirectory: "/var/lib",
  CacheDirectory: "/var/cache",
  LogsDirectory: "/var/log",
  ConfigurationDirectory: "/etc",
};

/** As systemd.exec(5) has them. */
function pathRules(unit: Properties): PathRule[] {
  const { ProtectSystem = "no", ProtectHome = "no", PrivateTmp = "no" } = unit;
  const listed = (name: string): string[] => wordsOf(unit[name]).map((word) => word.replace(/^[-+]+/, ""));
  const bound = (name: string): string[] => listed(name).map((word) => word.split(":")[1] ?? word);
  const own = Object.entries(OWN_DIRECTORIES).flatMap(([name, top]) => listed(name).map((word) => `${top}/${word}`));
  const rules = (access: PathRule["access"], paths: string[]): PathRule[] =>
    paths.map((path) => ({ path: followLinks(path), access }));
  const homes = ProtectHome === "no" ? "write" : ProtectHome === "read-only" ? "read" : "none";
  // ReadWritePaths= does not bring back what is hidden.
  const isVisible = (path: string): boolean =>
    homes !== "none" || !HOMES.some((home) => isWithin(followLinks(path), home));
  return [
    ...rules("read", PROTECTED[ProtectSystem] ?? []),
    // Whether /run stays writable depends on the version of systemd and on other settings.
    ...rules("write", ["/dev", "/run"]),
    ...rules(homes, HOMES),
    ...rules("none", PrivateTmp === "no" ? [] : TEMPORARY),
    ...rules("read", [...listed("ReadOnlyPaths"), ...bound("BindReadOnlyPaths")]),
    ...rules("write", [...listed("ReadWritePaths"), ...own].filter(isVisible)),
    ...rules("write", bound("BindPaths")),
    ...rules("none", listed("InaccessiblePaths")),
  ].sort((a, b) => a.path.length - b.path.length);
}

/** systemctl puts a word that has spaces in double quotes. */
function wordsOf(list = ""): string[] {
  return [...list.matchAll(/"((?:[^"\\]|\\.)*)"|\S+/g)].map(
    ([word, quoted]) => quoted?.replace(/\\(.)/g, "$1") ?? word,
  );
}
