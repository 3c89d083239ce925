// Installs what starts acmake: the timer or cron job that runs reconcile hourly, and the redirector's unit.
import { randomInt } from "node:crypto";
import { existsSync } from "node:fs";
import { isDeepStrictEqual } from "node:util";
import { findProgram } from "../base/child.ts";
import { DEFAULT_HOOK_DIRS, DEFAULT_STATE_DIR } from "../base/defaults.ts";
import { AcmakeError } from "../base/error.ts";
import type { Report } from "../base/events.ts";
import { shellWord } from "../base/text.ts";
import { DAY, formatDuration } from "../base/time.ts";
import { isRoot } from "../base/users.ts";
import { hashId } from "../pki/id.ts";
import { STANDARD_WEBROOT } from "../target/target.ts";
import { cronCommand, ownCommand } from "./command-line.ts";
import { describeStopped, findJobs, findRedirector, longestWait, type RenewalJob, runsAcmetool } from "./find-jobs.ts";
import { installFile, mayWrite, readOrEmpty, runTool } from "./host.ts";
import type { Interview, Step } from "./interview.ts";
import { hasSystemd, UNIT_DIR, userCrontab } from "./schedulers.ts";
import { canProvide, isMasked, provide, REDIRECTOR, redirectorUnits, renewalUnits } from "./units.ts";

/** Settings that reaching the CA may depend on, and that a scheduler does not pass on. */
const ENVIRONMENT = ["HTTPS_PROXY", "https_proxy", "SSL_CERT_FILE", "SSL_CERT_DIR", "NODE_EXTRA_CA_CERTS"];

interface NewJob {
  command: string[];
  /** A comment by which a later quickstart knows the job as its own, for this state directory. */
  marker: string;
  /** Chosen at random, so that hosts do not all contact the CA at the same time. */
  minute: number;
}

export type Location = Pick<Interview, "stateDir" | "hookDirs">;

/** The global flags that lead to this installation. */
function locationFlags({ stateDir, hookDirs }: Location): string[] {
  return [
    ...(stateDir === DEFAULT_STATE_DIR ? [] : ["--state", stateDir]),
    ...(isDeepStrictEqual(hookDirs, DEFAULT_HOOK_DIRS) ? [] : hookDirs.flatMap((dir) => ["--hooks", dir])),
  ];
}

/** A command for the administrator to type, that acts on this installation. */
export function commandFor(location: Location, ...words: string[]): string {
  const line = ["acmake", ...locationFlags(location), ...words].map(shellWord).join(" ");
  return process.env.SUDO_USER && isRoot() ? `sudo ${line}` : line;
}

export async function askRenewalJob(interview: Interview): Promise<Step[]> {
  const { stateDir, responses, mayInstall, runtime } = interview;
  const marker = `# Written by acmake quickstart (${hashId(stateDir).slice(0, 8)}).`;
  // A job that quickstart wrote is replaced if the Node or acmake that it names has moved.
  const isStale = ({ file, missing }: RenewalJob): boolean =>
    missing !== undefined && (readOrEmpty(file) || userCrontab() || "").includes(marker);
  const existing = findJobs(stateDir).filter((job) => !isStale(job));
  if (existing.length > 0) return existing.map((job) => async () => keepJob(job, runtime.report));

  const asTimer = isRoot() && hasSystemd();
  const question = {
    id: "acmetool-quickstart-install-cronjob",
    message: `Install a ${asTimer ? "systemd timer" : "cron job"} that renews certificates when they are due?`,
    initial: true,
  };
  if (!asTimer && !findProgram("crontab") && (await responses.confirm(question)) === undefined) {
    const hint = "install cron and run quickstart again, or keep `acmake daemon` running";
    runtime.report({ type: "warning", message: "cron is not installed, so nothing will renew certificates", hint });
    return [];
  }
  const wanted = await mayInstall(question);
  if (wanted === undefined) {
    const hint = 'add "acmetool-quickstart-install-cronjob": true to the response file, or false if you schedule it';
    runtime.report({ type: "warning", message: "no job is installed, so nothing will renew certificates", hint });
  }
  if (!wanted) return [];

  const command = [...ownCommand(), "--batch", ...locationFlags(interview), "reconcile"];
  const job = { command, marker, minute: randomInt(60) };
  const install = asTimer ? timer(job) : cronJob(job);
  const unset = ENVIRONMENT.filter((name) => process.env[name]).join(" and ");
  return [async () => `${await install()}${unset && `\nThe job runs without the ${unset} of this shell`}`];
}

function keepJob(job: RenewalJob, report: Report): string {
  const warn = (message: string, hint: string): void => report({ type: "warning", subject: job.file, message, hint });
  if (job.missing) {
    warn(`this job runs ${job.missing}, which does not exist`, "correct it, or remove it and run quickstart again");
  } else if (runsAcmetool(job)) {
    const hint = "turn the job off and run quickstart again, or have it run acmake";
    warn("this job runs acmetool itself, which ignores the settings that only acmake has", hint);
  }
  const stopped = describeStopped(job);
  if (stopped) report({ type: "warning", ...stopped });
  if ((job.interval ?? 0) > DAY) {
    warn(`this job waits up to ${formatDuration(longestWait(job))} between runs`, "have it run hourly");
  }
  return `Kept the job in ${job.file}, and added no second one`;
}

/** "acmake", unless that belongs to another state directory, the package or the administrator. */
function freeName(isFree: (name: string) => boolean): string {
  let name = "acmake";
  for (let number = 2; !isFree(name); number++) name = `acmake-${number}`;
  return name;
}

function timer({ command, marker, minute }: NewJob): Step {
  const name = freeName((each) => canProvide(renewalUnits(each, command, minute), marker));
  return async () => {
    const directory = await provide(renewalUnits(name, command, minute), marker);
    await runTool("systemctl", ["enable", "--now", `${name}.timer`]);
    const masked = ["acmake.timer", "acmake.service"].find(isMasked);
    const done = `${directory === UNIT_DIR ? "Installed" : "Enabled"} and started ${directory}/${name}.timer`;
    return masked ? `${done}, as ${masked} is masked` : done;
  };
}

function cronJob({ command, marker, minute }: NewJob): Step {
  const inCronD = isRoot() && existsSync("/etc/cron.d");
  const text = `${marker}\n${minute} * * * * ${inCronD ? "root " : ""}${cronCommand(command)}\n`;
  const refuse = (cause: string): never => {
    const hint = "correct that and run quickstart again, or run `acmake daemon` instead";
    throw new AcmakeError("system", `cannot install a cron job: ${cause}`, { hint });
  };
  return async () => {
    if (!findProgram("crontab")) refuse("cron is not installed");
    if (inCronD) {
      const path = `/etc/cron.d/${freeName((name) => mayWrite(`/etc/cron.d/${name}`, marker))}`;
      await installFile(path, text);
      return `Installed the cron job ${path}`;
    }
    const crontab = userCrontab() ?? refuse("`crontab -l` fails for this user");
    const lines = crontab.replace(/[^\n]$/, "$&\n").split("\n");
    const isOld = (at: number): boolean =>
      lines[at] === marker || (lines[at - 1] === marker && /--batch.* reconcile/.test(lines[at] ?? ""));
    await runTool("crontab", ["-"], lines.filter((_, at) => !isOld(at)).join("\n") + text);
    return "Added a job to your crontab";
  };
}

const REDIRECTOR_MARKER = "# Written by acmake quickstart.";

/** `holder` is the program that has port 80 now, if any. */
export async function askRedirectorUnit({ prompter }: Interview, holder: string | undefined): Promise<Step> {
  const command = [...ownCommand(), "redirector", "--service.uid=daemon", `--path=${STANDARD_WEBROOT}`];
  const units = redirectorUnits(command);
  const isFree = canProvide(units, REDIRECTOR_MARKER);
  const existing = findRedirector();
  if (existing && !(existing.missing && existing.file === `${UNIT_DIR}/${REDIRECTOR}` && isFree)) {
    return async () => `Kept the redirector in ${existing.file}`;
  }
  const id = "acmetool-quickstart-install-redirector-systemd";
  const message = "Install the redirector as a systemd service?";
  if (!isRoot() || !hasSystemd() || !isFree || !(await prompter.confirm({ id, message, initial: true }))) {
    return async () => `Have root start the redirector at boot:\n    ${command.map(shellWord).join(" ")}`;
  }
  return async () => {
    const path = `${await provide(units, REDIRECTOR_MARKER)}/${REDIRECTOR}`;
    // Enabled now, it would race the web server for the port at the next boot.
    if (holder) return `Installed ${path}. Once ${holder} has left port 80:\n    systemctl enable --now ${REDIRECTOR}`;
    await runTool("systemctl", ["enable", "--now", REDIRECTOR]);
    return `Installed and started ${path}`;
  };
}
