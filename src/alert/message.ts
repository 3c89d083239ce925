// Puts an alert into words, as few as its way has room for.
import { hostname } from "node:os";
import { groupBy, unique } from "../base/collections.ts";
import { DEFAULT_STATE_DIR } from "../base/defaults.ts";
import { abridge, cutAroundUrls, printable } from "../base/text.ts";
import { formatDuration, formatTime } from "../base/time.ts";
import type { TargetPlan } from "../plan/plan.ts";
import type { Survey } from "../run/survey.ts";
import { type Snapshot, targetFiles } from "../store/snapshot.ts";
import { describeServerNow } from "../verify/attention.ts";
import { concernOf, type Notice } from "./track.ts";

interface Line extends Notice {
  /** When the certificate that its target has in live/ expires. */
  notAfter: number | undefined;
  /** How that certificate, or the target, stands now. */
  standing: string | undefined;
}

export interface Alert {
  /** The state of its first item. */
  event: Notice["state"] | "test";
  host: string;
  stateDir: string;
  time: number;
  title: string;
  /** New ones first, and then the most urgent. */
  items: Line[];
}

const HEADINGS = { new: "Needs attention", ongoing: "Still needs attention", over: "No longer needs attention" };
const VERBS = { new: "need", ongoing: "still need", over: "no longer need" };
const STATES = Object.keys(HEADINGS);

/** With no notices it is a test. */
export function composeAlert(notices: Notice[], survey: Survey, time: number): Alert {
  const describe = describer(survey, time);
  const items = notices.map((notice) => ({ ...notice, ...describe(notice) })).sort(byUrgency);
  const event = items[0]?.state ?? "test";
  const subjects = unique(items.filter(({ state }) => state === event).map(concernOf));
  const named = abridge(
    subjects.map((subject) => clip(printable(subject), 60)),
    2,
  );
  const news = event === "test" ? "a test" : `${named} ${VERBS[event]}${subjects.length === 1 ? "s" : ""} attention`;
  const host = hostname();
  return { event, host, stateDir: survey.stateDir, time, title: `acmake on ${printable(host)}: ${news}`, items };
}

function byUrgency(a: Line, b: Line): number {
  return (
    STATES.indexOf(a.state) - STATES.indexOf(b.state) ||
    Number(b.item.severity === "error") - Number(a.item.severity === "error") ||
    (a.notAfter ?? Number.MAX_VALUE) - (b.notAfter ?? Number.MAX_VALUE)
  );
}

function describer({ plans, snapshot }: Survey, now: number): (notice: Notice) => Omit<Line, keyof Notice> {
  const files = targetFiles(snapshot);
  const targets = new Map(plans.map((plan) => [plan.file, { plan, notAfter: expiryOf(plan, snapshot) }]));
  const expiries = [...targets.values()].flatMap(({ notAfter }) => notAfter ?? []);
  const soonest = expiries.sort((a, b) => a - b)[0];
  const left = (notAfter: number): string =>
    notAfter > now
      ? `has ${formatDuration(notAfter - now)} left, until ${formatTime(notAfter)}`
      : `expired at ${formatTime(notAfter)}`;

  return ({ state, item: { kind, target, part = "" } }) => {
    if (!target) {
      // A fault in conf/ or in a whole run may hold back any renewal.
      const concernsAll = state !== "over" && soonest !== undefined && (kind === "settings" || kind === "run");
      return {
        notAfter: undefined,
        standing: concernsAll ? `the first certificate to expire ${left(soonest)}` : undefined,
      };
    }
    if (!files.has(target)) return { notAfter: undefined, standing: "the target was removed or renamed" };
    const { plan, notAfter } = targets.get(target) ?? {};
    if (!plan || plan.state === "shadowed") return { notAfter: undefined, standing: plan?.reason };
    if (notAfter === undefined) return { notAfter, standing: "it has no certificate in live/" };
    const isRevoked = plan.state !== "invalid" && plan.revoked;
    const life = `its certificate in live/ ${isRevoked ? "is revoked" : left(notAfter)}`;
    if (plan.state === "invalid") return { notAfter, standing: `${life}, and is not renewed until this is corrected` };
    const isServerOver = kind === "server" && state === "over";
    return { notAfter, standing: isServerOver ? `${describeServerNow(plan, snapshot, part)}; ${life}` : life };
  };
}

function expiryOf(plan: TargetPlan, { live, certificates }: Snapshot): number | undefined {
  const certificate =
    plan.state === "invalid"
      ? plan.names.map((name) => certificates.get(live.get(name) ?? "")).find(Boolean)
      : plan.served;
  return certificate?.placeholder ? undefined : certificate?.notAfter;
}

interface Room {
  /** More items than this with the same kind of trouble are told as one. */
  alike: number;
  details: number;
}

const ROOMS: Room[] = [
  { alike: 5, details: 30 },
  { alike: 2, details: 4 },
  { alike: 1, details: 0 },
];

/** The fullest text that `fits`. It has no control character but the line feed. */
export function alertText(alert: Alert, fits: (text: string) => boolean = () => true): string {
  const { host, stateDir } = alert;
  const status = stateDir === DEFAULT_STATE_DIR ? "acmake status" : `acmake status --state ${stateDir}`;
  const footer = `From acmake on ${host}. To see how things stand now, run there: ${status}`;
  const text = (lines: string[]): string => `${[...lines, footer].map(printable).join("\n")}\n`;
  if (alert.event === "test")
    return text(["This is a test, sent by acmake test-alert. Alerts will come this way.", ""]);
  let lines: string[] = [];
  for (const room of ROOMS) {
    lines = sections(alert.items, room);
    if (fits(text(lines))) return text(lines);
  }
  const cut = (): string => text([...lines, "…", ""]);
  while (lines.length > 0 && !fits(cut())) lines.pop();
  return cut();
}

function sections(items: Line[], room: Room): string[] {
  return [...groupBy(items, ({ state }) => state)].flatMap(([state, section]) => {
    // One that stands for others must not lend its certificate to targets that have none, or are gone.
    const groups = groupBy(section, ({ item, notAfter }) => [item.kind, item.severity, item.code, !notAfter].join());
    const paragraphs = [...groups.values()].flatMap((group) => {
      const shown = group.length > room.alike ? 1 : group.length;
      const others = group.slice(shown).map(({ item }) => clip(item.subject, 100));
      const rest =
        others.length > 0 ? [`And ${others.length} more of this kind: ${abridge(others, 2 * room.alike)}`, ""] : [];
      return [...group.slice(0, shown).flatMap((line) => [...paragraph(line, room), ""]), ...rest];
    });
    return [`${HEADINGS[state]}:`, "", ...paragraphs];
  });
}

function paragraph({ state, item, since, endedAt, standing }: Line, room: Room): string[] {
  const { severity, subject, message, details = [], hint } = item;
  const lead = state === "over" ? "was: " : severity === "warning" ? "warning: " : "";
  const rest = [
    ...details.flatMap((detail) => detail.split("\n")).slice(0, room.details),
    state === "ongoing" && `since ${formatTime(since)}`,
    endedAt !== undefined && `from ${formatTime(since)} to ${formatTime(endedAt)}`,
    standing,
    state !== "over" && hint && `hint: ${hint}`,
  ].flatMap((line) => (line ? `  ${line}` : []));
  return [`${subject}: ${lead}${message}`, ...rest].map((line) => cutAroundUrls(line, 1000));
}

function clip(text: string, length: number): string {
  const characters = [...text];
  return characters.length > length ? `${characters.slice(0, length).join("")}…` : text;
}
