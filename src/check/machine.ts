// Checks what renewals need from this machine: the right user, private keys, hooks that can start, and a timer.
import { accessSync, constants, existsSync, realpathSync, statSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { outputLines, runChild, searchPath } from "../base/child.ts";
import type { Message } from "../base/events.ts";
import { abridge } from "../base/text.ts";
import { formatDuration, formatTime, HOUR, SECOND } from "../base/time.ts";
import { isRoot } from "../base/users.ts";
import type { FoundHooks } from "../hooks/find.ts";
import { needsSudo, readHead } from "../hooks/run.ts";
import { describeSkipped } from "../hooks/skipped.ts";
import { renewalSpan, shortestUse } from "../plan/due.ts";
import type { TargetPlan, ValidPlan } from "../plan/plan.ts";
import { hasDaemon, oftenEnough, TRIES } from "../plan/schedule.ts";
import type { Survey } from "../run/survey.ts";
import { describeStopped, findJobs, longestWait, type RenewalJob, runsAcmetool } from "../setup/find-jobs.ts";
import { conform } from "../store/conform.ts";
import { describeOpenKeys, isEnclosed, warnOfOtherOwners } from "../store/exposure.ts";
import { readPermissions } from "../store/permissions.ts";
import { lastRun } from "../store/runs.ts";
import { type Finding, finding } from "./finding.ts";

export function checkUser(stateDir: string): Finding[] {
  const owner = statSync(stateDir, { throwIfNoEntry: false })?.uid;
  if (isRoot() || owner === undefined || owner === process.geteuid?.()) return [];
  const message = "belongs to another user, who may open ports, webroots and secrets that this one cannot";
  return [finding("route", "warning", { subject: stateDir, message, hint: "run check as the user who renews" })];
}

/** Whether others can read a key, as after a restore. */
export function checkKeys(stateDir: string): Finding[] {
  if (!existsSync(stateDir)) return [];
  const root = resolve(stateDir);
  const tree = { root, permissions: readPermissions(root), report: () => {} };
  // A run may be at work there, and its files have the modes of where they are going.
  const isSettled = (path: string): boolean => path === "tmp";
  const { exposures } = conform(tree, ["."], { keysOnly: true, dryRun: true, isSettled });
  const open = describeOpenKeys(isEnclosed(realpathSync.native(root)) ? [] : exposures);
  return [...open, ...warnOfOtherOwners(root, tree.permissions)].map((about) => finding("target", "warning", about));
}

/** No hook is really run, because one that does not look at its arguments would act on any event. */
export async function checkHooks(found: FoundHooks, signal: AbortSignal): Promise<Finding[]> {
  const { hooks, problems } = found;
  const skipped = describeSkipped(found).map((about) => finding("hooks", "warning", about));
  const faults: Message[] = [...problems];
  for (const { path } of hooks) {
    const fault = needsSudo(path) ? await sudoFault(path, signal) : startFault(path);
    if (fault) faults.push({ ...fault, subject: path, message: `cannot be run: ${fault.message}` });
  }
  if (faults.length > 0) return [...faults.map((fault) => finding("hooks", "failed", fault)), ...skipped];
  if (hooks.length > 0) {
    const names = hooks.map(({ name }) => name);
    return [finding("hooks", "ok", { message: `can be run: ${abridge(names, 8)}` }), ...skipped];
  }
  if (skipped.length > 0) return skipped;
  const hint = "acmake quickstart installs one that reloads the usual servers";
  return [finding("hooks", "warning", { message: "there is no hook, so no server hears of a renewal", hint })];
}

function startFault(path: string): Message | undefined {
  if (!allows(path, constants.X_OK)) {
    return {
      message: "permission denied",
      hint: "make it executable for this user, on a file system not mounted noexec",
    };
  }
  const [line] = allows(path, constants.R_OK) ? (/(?<=^#!)[^\n]*/.exec(readHead(path)) ?? []) : [];
  if (line === undefined) return undefined;
  if (line.endsWith("\r")) return { message: "its lines end in CRLF", hint: "convert them to LF, with dos2unix say" };

  const [interpreter = "", program = ""] = line.trim().split(/\s+/);
  const missing = (name: string): Message => ({
    message: `its interpreter ${name} was not found`,
    hint: "install it, or correct the hook's #! line",
  });
  if (!allows(interpreter, constants.X_OK)) return missing(interpreter);
  const searched = basename(interpreter) === "env" && /^\w[\w.-]*$/.test(program);
  return searched && !searchPath().some((dir) => allows(join(dir, program), constants.X_OK))
    ? missing(program)
    : undefined;
}

async function sudoFault(path: string, signal: AbortSignal): Promise<Message | undefined> {
  const result = await runChild("sudo", ["-n", "-l", "--", path, "live-updated"], { timeout: 30 * SECOND, signal });
  if (result.status === 0) return undefined;
  const hint = "let this user run the hook without a password, in sudoers";
  return { message: "it is setuid, and sudo does not allow it", details: outputLines(result), hint };
}

function allows(path: string, mode: number): boolean {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}

/** Whether something runs acmake, and often enough. */
export function checkTimer({ stateDir, snapshot, now }: Survey, plans: TargetPlan[]): Finding[] {
  const jobs = findJobs(stateDir).sort((a, b) => longestWait(a) - longestWait(b) || 0);
  const [job] = jobs;
  const valid = plans.filter((plan) => plan.state !== "invalid");
  const schedule = valid.find((plan) => plan.schedule)?.schedule;
  const seen = schedule?.observed ? schedule.wait : 0;
  const byRecord = (): Finding[] =>
    seen ? [judge({ message: `runs have been up to ${formatDuration(seen)} apart` }, seen, valid)] : [];
  const runs = lastRun(snapshot);
  // No scheduler starts the daemon of a container.
  if (!job && hasDaemon(runs, now)) {
    return [finding("timer", "ok", { message: `the daemon last ran at ${formatTime(runs.daemonAt ?? now)}` })];
  }
  if (!job) {
    // Only a warning, because a container's scheduler or a wrapper script cannot be seen from here.
    return [
      finding("timer", "warning", {
        message: `no timer, cron job or daemon was found that renews the certificates in ${stateDir}`,
        details: isRoot() ? [] : ["only root can see the crontabs of other users"],
        hint: "run acmake quickstart, or schedule acmake reconcile --batch hourly",
      }),
      ...byRecord(),
    ];
  }
  const foreign = jobs.filter(runsAcmetool).map(({ file, program }) =>
    finding("timer", "warning", {
      subject: file,
      message: `runs ${program}, which is not acmake`,
      hint: "have it run acmake: acmetool takes no lock, and ignores acmake's own settings",
    }),
  );
  return [
    jobFinding(job, valid),
    ...(job.interval === undefined || seen > longestWait(job) ? byRecord() : []),
    ...foreign,
  ];
}

function jobFinding(job: RenewalJob, plans: ValidPlan[]): Finding {
  const { file: subject, interval, delay } = job;
  const stopped = describeStopped(job);
  if (stopped) return finding("timer", "warning", stopped);
  if (interval === undefined) return finding("timer", "warning", { subject, message: "cannot tell how often it runs" });
  if (interval === 0) return finding("timer", "ok", { subject, message: "runs the daemon" });
  const often = `runs every ${interval === HOUR ? "hour" : formatDuration(interval)}`;
  const message = delay > 0 ? `${often} with a delay of up to ${formatDuration(delay)}` : often;
  return judge({ subject, message }, longestWait(job), plans);
}

/** Renewing ahead of time makes up for rare runs, until a certificate may expire between two of them. */
function judge({ subject, message }: Message, wait: number, plans: ValidPlan[]): Finding {
  const certificates = plans.flatMap(({ file, certificate, claim }) => {
    if (!certificate) return [];
    const lifetime = certificate.notAfter - certificate.notBefore;
    const lapses = wait + shortestUse(lifetime) > lifetime;
    return { file, lifetime, lapses, span: renewalSpan(certificate, claim.target.margin) };
  });
  const [tightest] = certificates.sort((a, b) => Number(b.lapses) - Number(a.lapses) || a.span - b.span);
  if (!tightest || (!tightest.lapses && wait * TRIES <= tightest.span))
    return finding("timer", "ok", { subject, message });
  const { file, lifetime, lapses, span } = tightest;
  const consequence = lapses
    ? `${file} may expire between runs, as its certificate lasts ${formatDuration(lifetime)}`
    : `${file} would fall due only ${formatDuration(span)} before it expires, and has to be renewed early`;
  return finding("timer", lapses ? "failed" : "warning", {
    subject,
    message: `${message}, which is too rare: ${consequence}`,
    hint: `have it run ${oftenEnough(span)}, or use acmake daemon`,
  });
}
