import { ATTENTION_KINDS, SEVERITIES } from "../base/attention.ts";
import { groupBy } from "../base/collections.ts";
import { printable } from "../base/text.ts";
import { SECOND } from "../base/time.ts";
import { STATES, type TargetPlan } from "../plan/plan.ts";
import { listAttention } from "../run/attention.ts";
import type { Survey } from "../run/survey.ts";
import { currentCertificate } from "./json.ts";

type Sample = [labels: Record<string, string>, value: number | undefined];

/** In Prometheus's text format. */
export function formatMetrics(survey: Survey, attention = listAttention(survey)): string {
  const { plans } = survey;
  const { ledgers } = survey.snapshot;
  const seconds = (time: number | undefined): number | undefined =>
    time === undefined ? undefined : Math.floor(time / SECOND);
  const each = (value: (plan: TargetPlan) => number | undefined): Sample[] =>
    plans.map((plan) => [{ target: plan.file, name: plan.names[0] ?? "" }, value(plan)]);
  const date = (which: "notBefore" | "notAfter"): Sample[] =>
    each((plan) => {
      const certificate = currentCertificate(plan);
      return certificate?.placeholder ? undefined : seconds(certificate?.[which]);
    });
  const lastRun = ledgers.runs.get("last");
  const concerned = groupBy(attention, ({ target }) => target);

  return [
    gauge(
      "attention",
      "How many things need attention.",
      ATTENTION_KINDS.flatMap((kind) =>
        SEVERITIES.map(
          (severity): Sample => [
            { kind, severity },
            attention.filter((item) => item.kind === kind && item.severity === severity).length,
          ],
        ),
      ),
    ),
    gauge(
      "target_attention",
      "How many of the things that need attention concern the target.",
      each(({ file }) => concerned.get(file)?.length ?? 0),
    ),
    gauge(
      "targets",
      "How many targets are in each state.",
      STATES.map((state) => [{ state }, plans.filter((plan) => plan.state === state).length]),
    ),
    gauge(
      "target_state",
      "1, with the target's state as a label.",
      plans.map(({ file, names, state }) => [{ target: file, name: names[0] ?? "", state }, 1]),
    ),
    gauge(
      "target_failures",
      "How many attempts in a row have failed.",
      each((plan) => (plan.state === "invalid" ? 0 : (plan.failure?.count ?? 0))),
    ),
    gauge("certificate_start_timestamp_seconds", "When the live certificate became valid.", date("notBefore")),
    gauge("certificate_expiry_timestamp_seconds", "When the live certificate expires.", date("notAfter")),
    gauge(
      "certificate_renewal_timestamp_seconds",
      "When the certificate falls due for renewal.",
      each((plan) => (plan.state === "invalid" ? undefined : seconds(plan.due?.at))),
    ),
    gauge(
      "certificate_revoked",
      "1 if the live certificate is known to be revoked, else 0.",
      each((plan) => plan.served && Number(plan.state === "invalid" ? plan.urgency === "revoked" : plan.revoked)),
    ),
    gauge("notifications_owed", "Changed links for which a hook has yet to succeed.", [
      [{}, ledgers.notifications.size],
    ]),
    gauge("last_run_timestamp_seconds", "When reconcile last ran; 0 for never.", [[{}, seconds(lastRun?.at) ?? 0]]),
    gauge("last_run_success", "1 if nothing failed in that run, else 0.", [
      [{}, lastRun?.at ? Number(lastRun.ok) : undefined],
    ]),
  ].join("");
}

function gauge(name: string, help: string, samples: Sample[]): string {
  const lines = samples.flatMap(([labels, value]) => {
    const pairs = Object.entries(labels).map(
      ([label, text]) => `${label}="${printable(text).replace(/["\\]/g, "\\$&")}"`,
    );
    return value === undefined ? [] : [`acmake_${name}${pairs.length > 0 ? `{${pairs.join(",")}}` : ""} ${value}\n`];
  });
  return `# HELP acmake_${name} ${help}\n# TYPE acmake_${name} gauge\n${lines.join("")}`;
}
