import { groupBy } from "../../base/collections.ts";
import type { Message } from "../../base/events.ts";
import { abridge } from "../../base/text.ts";
import { formatDate, formatDuration, formatTime } from "../../base/time.ts";
import type { TargetPlan } from "../../plan/plan.ts";
import { currentCertificate } from "../../report/json.ts";
import type { Status } from "../../report/status.ts";
import { linkName } from "../../target/target.ts";
import { describeLook } from "../../verify/attention.ts";
import { shorten } from "../layout.ts";
import { type Output, type Span, textOf } from "../output.ts";
import { showMessage } from "./message.ts";
import { noTargets, STATE_STYLES } from "./state.ts";

export function showStatus(out: Output, status: Status): void {
  const { stateDir, plans, accounts, hooks, snapshot, attention, now } = status;
  const section = (title: string, messages: Message[]): void => {
    if (messages.length === 0) return;
    out.line();
    out.line({ text: `${title}:`, style: "bold" });
    for (const message of condense(messages)) showMessage(out, ["  "], message, 4, 4);
  };
  const listed = (items: string[]): Message[] => (items.length > 0 ? items : ["none"]).map((message) => ({ message }));

  if (plans.length > 0) showTable(out, plans, now);
  else out.paragraph([], noTargets(stateDir));
  section("Needs attention", attention);
  section("Notes", plans.flatMap(notesOf));
  const looks = plans.flatMap((plan) =>
    plan.state === "invalid" ? [] : describeLook(plan, snapshot).map((message) => ({ subject: plan.file, message })),
  );
  section("Servers", looks);
  const described = accounts?.map(
    ({ id, provider, url }) => url ?? `${provider}, key ${id.slice(id.indexOf("/") + 1)}`,
  );
  section("Accounts", listed(described ?? ["not readable by this user"]));
  section("Hooks", listed(hooks));
  const lastRun = snapshot.ledgers.runs.get("last");
  if (!lastRun?.at) return;
  out.line();
  out.line({ text: "Last run:", style: "bold" }, ` ${formatTime(lastRun.at)}${lastRun.ok ? "" : ", with errors"}`);
}

/** Merges a message that more than three targets share into one that names them. */
export function condense(messages: Message[]): Message[] {
  const groups = groupBy(messages, ({ message, details, hint }) => `${message}\n${details}\n${hint}`);
  return [...groups.values()].flatMap((group) => {
    const subject = abridge(group.flatMap((each) => each.subject ?? []));
    return group.length > 3 && group[0] ? { ...group[0], subject } : group;
  });
}

function notesOf(plan: TargetPlan): Message[] {
  if (plan.state === "invalid") return [];
  return (plan.state === "shadowed" ? [plan.reason] : plan.notes).map((message) => ({ subject: plan.file, message }));
}

function showTable(out: Output, plans: TargetPlan[], now: number): void {
  const header = ["NAMES", "STATE", "LEFT", "RENEWAL", "ISSUER"];
  const rows = plans.map((plan) => {
    const certificate = currentCertificate(plan);
    const real = certificate?.placeholder ? undefined : certificate;
    const due = plan.state === "invalid" ? undefined : plan.due;
    const left = real ? (real.notAfter > now ? formatDuration(real.notAfter - now) : "0 days") : "-";
    const facts: Span[] = [
      { text: plan.state, style: STATE_STYLES[plan.state] },
      plan.state !== "invalid" && plan.revoked ? { text: "revoked", style: "red" } : left,
      due ? formatDate(due.at) : "-",
    ];
    return { names: namesOf(plan), facts, issuer: real?.issuer ?? (certificate ? "placeholder" : "-") };
  });

  // On a terminal the names and the issuer share what the other columns leave, and the names come first.
  const widest = (cells: string[]): number => cells.reduce((most, { length }) => Math.max(most, length), 0);
  const fixed = [1, 2, 3].map((at) =>
    widest([header[at] ?? "", ...rows.map(({ facts }) => textOf(facts[at - 1] ?? ""))]),
  );
  const room = Math.max(
    (out.columns() ?? Number.POSITIVE_INFINITY) - fixed.reduce((sum, width) => sum + width + 2, 2),
    24,
  );
  const nameRoom = room - Math.min(widest(["ISSUER", ...rows.map(({ issuer }) => issuer)]), 12);
  const names = rows.map((row) => fitNames(row.names, nameRoom));
  const issuerRoom = room - widest(["NAMES", ...names]);
  out.table([
    header.map((text) => ({ text, style: "bold" })),
    ...rows.map(({ facts, issuer }, at) => [names[at] ?? "", ...facts, shorten(issuer, issuerRoom)]),
  ]);
  // The most urgent rows come first and scroll off a long table, so it ends with a count of each state.
  const tally = [...groupBy(plans, ({ state }) => state)].map(([state, { length }]) => `${length} ${state}`);
  if (plans.length > 10) out.text(`\n${plans.length} targets: ${tally.join(", ")}`);
}

function namesOf(plan: TargetPlan): string[] {
  if (plan.state === "invalid") return plan.names.length > 0 ? plan.names : [plan.file];
  return plan.names.map((name) => linkName(name, plan.claim.target.label));
}

/** As many whole names as fit, and the number of the rest: "a.test b.test +3". */
function fitNames(names: string[], width: number): string {
  const rest = (shown: number): string => (shown < names.length ? ` +${names.length - shown}` : "");
  for (let shown = Math.min(names.length, 4); shown > 1; shown--) {
    const text = names.slice(0, shown).join(" ") + rest(shown);
    if (text.length <= width) return text;
  }
  return shorten(names[0] ?? "", width - rest(1).length) + rest(1);
}
