// Whether something runs acmake, and often enough.
import { formatDuration } from "../base/time.ts";
import { isRoot } from "../base/users.ts";
import { renewalSpan } from "../plan/due.ts";
import type { TargetPlan } from "../plan/plan.ts";
import { findJobs, type Job, runsAcmetool } from "../setup/schedule.ts";
import { type Finding, finding } from "./finding.ts";

/** A renewal should get this many tries before the certificate expires. */
const TRIES = 3;

export function checkTimer(stateDir: string, plans: TargetPlan[]): Finding[] {
  const wait = ({ interval }: Job): number => interval ?? Number.MAX_VALUE;
  const jobs = findJobs(stateDir).sort((a, b) => wait(a) - wait(b));
  const [job] = jobs;
  if (!job) {
    // No failure: a container's scheduler or a wrapper script cannot be seen from here.
    return [
      finding("timer", "warning", {
        message: `no timer, cron job or daemon was found that renews the certificates in ${stateDir}`,
        details: isRoot() ? [] : ["only root can see the crontabs of other users"],
        hint: "run acmake quickstart, or schedule acmake reconcile --batch twice a day",
      }),
    ];
  }
  const foreign = jobs.filter(runsAcmetool).map(({ file, program }) =>
    finding("timer", "warning", {
      subject: file,
      message: `runs ${program}, which is not acmake`,
      hint: "have it run acmake: acmetool takes no lock, and ignores acmake's own settings",
    }),
  );
  return [judge(job, plans), ...foreign];
}

function judge({ file: subject, interval }: Job, plans: TargetPlan[]): Finding {
  if (interval === undefined) return finding("timer", "warning", { subject, message: "cannot tell how often it runs" });
  if (interval === 0) return finding("timer", "ok", { subject, message: "runs the daemon" });
  const often = `runs every ${formatDuration(interval)}`;
  const [tightest] = plans.flatMap(leeway).sort((a, b) => a.span - b.span);
  if (!tightest || interval * TRIES <= tightest.span) return finding("timer", "ok", { subject, message: often });
  const { file, span } = tightest;
  return finding("timer", interval >= span ? "failed" : "warning", {
    subject,
    message: `${often}, which is too rare: ${file} falls due only ${formatDuration(span)} before it expires`,
    hint: `run it at least every ${formatDuration(span / TRIES)}, or use acmake daemon`,
  });
}

function leeway(plan: TargetPlan): { file: string; span: number }[] {
  if (plan.state === "invalid" || !plan.certificate) return [];
  return [{ file: plan.file, span: renewalSpan(plan.certificate, plan.claim.target.margin) }];
}
