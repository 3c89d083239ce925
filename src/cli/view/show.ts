import { domainToUnicode } from "node:url";
import { formatDate, formatDuration, formatTime } from "../../base/time.ts";
import type { Details, WholeCertificate } from "../../report/show.ts";
import { isStaging } from "../../target/providers.ts";
import { describeLook } from "../../verify/attention.ts";
import { type Output, type Span, textOf } from "../output.ts";
import { showLog } from "./log.ts";
import { showMessage } from "./message.ts";
import { STATE_STYLES } from "./state.ts";

const MARGIN = 15;

/** A label, and a line for each value. Without any, the row is left out. */
type Row = [label: string, ...values: (string | false | undefined)[]];

export function showDetails(out: Output, details: Details): void {
  const { link, plan, certificate, paths, copies, attention, entries, now } = details;
  const lead = (label: string): Span => `  ${label}`.padEnd(MARGIN);
  const heading = (title: string): void => {
    out.line();
    out.line({ text: `${title}:`, style: "bold" });
  };
  const rows = (all: Row[]): void => {
    for (const [label, ...values] of all) {
      const lines = values.filter((value) => typeof value === "string");
      for (const [index, line] of lines.entries()) out.paragraph([lead(index === 0 ? label : "")], line);
    }
  };

  out.line({ text: link ? `live/${link}` : (plan?.file ?? ""), style: "bold" });
  const state: Span = plan ? { text: plan.state, style: STATE_STYLES[plan.state] } : { text: "retired", style: "dim" };
  const reason = plan?.reason ?? "no target wants this link, so it is not renewed";
  // A reason may begin with the state, as "expired on" does.
  const rest = reason.startsWith(`${textOf(state)} `) ? reason.slice(textOf(state).length + 1) : undefined;
  out.paragraph([lead("state"), state, rest ? " " : ": "], rest ?? reason, { indent: MARGIN });
  rows([
    ["target", plan?.file],
    ["names", listNames(details)],
    ...(certificate ? certificateRows(certificate, now) : []),
    ["servers", ...describeServers(details)],
    ["notes", ...notesOf(details)],
  ]);

  // Paths are there to be copied, so they are never wrapped.
  if (paths) {
    heading(details.snapshot.live.has(link ?? "") ? "Paths" : "Paths, once it is linked");
    for (const [name, path] of Object.entries(paths)) if (path) out.line(lead(name), path);
  }
  if (copies.length > 0) {
    heading("Copies");
    for (const { path, contents } of copies) out.line(`  ${path} (${contents.join(", ")})`);
  }
  heading("Last events");
  if (entries?.length) showLog(out, entries, "  ");
  else out.line(entries ? "  none" : "  not readable by this user");
  // What matters most comes last, where it stays on the screen.
  if (attention.length > 0) heading("Needs attention");
  for (const item of attention) showMessage(out, ["  "], item, 4, 4);
}

/** What an invalid file seems to list may be any word in it. */
function listNames({ certificate, plan }: Details): string | undefined {
  const names = certificate?.names ?? (plan?.state === "invalid" ? undefined : plan?.names);
  return names?.map((name) => (name.includes("xn--") ? `${name} (${domainToUnicode(name) || name})` : name)).join(", ");
}

function certificateRows(certificate: WholeCertificate, now: number): Row[] {
  const { id, issuer, provider, url, chain, serial, keyId, hasKey, placeholder, notBefore } = certificate;
  const untrusted = isStaging(provider ?? url ?? "") && "a staging CA, which no browser trusts";
  const links = chain.map((each) => `${each.subject}, signed by ${each.issuer}, until ${formatDate(each.notAfter)}`);
  return [
    ["issuer", placeholder ? "none: a self-signed placeholder, which no client trusts" : issuer, provider, untrusted],
    ["chain", ...links],
    ["valid from", formatTime(notBefore)],
    ["valid until", describeEnd(certificate, now)],
    ["ARI window", ...(placeholder ? [] : describeWindow(certificate))],
    ["validated", !placeholder && describeValidation(certificate)],
    ["profile", certificate.origin?.profile],
    ["serial", serial],
    ["key", describeKey(certificate)],
    ["key SHA-256", certificate.keySha256],
    ["stored in", `certs/${id}`, hasKey && `keys/${keyId}`],
  ];
}

function describeEnd({ notAfter, revoked, revocation }: WholeCertificate, now: number): string {
  const length = formatDuration(notAfter - now);
  if (notAfter <= now) return `${formatTime(notAfter)} (expired ${length} ago)`;
  if (revoked) return `${formatTime(notAfter)}, but it is revoked`;
  return `${formatTime(notAfter)} (${length} left)${revocation === "wanted" ? ", but it is marked to be revoked" : ""}`;
}

function describeWindow({ renewalInfo }: WholeCertificate): (string | undefined)[] {
  if (!renewalInfo?.window) return ["none is known"];
  const { start, end, explanation } = renewalInfo.window;
  const asOf = `as of ${formatTime(renewalInfo.checkedAt)}`;
  return [`${formatTime(start)} to ${formatTime(end)}`, explanation ? `${asOf}; see ${explanation}` : asOf];
}

function describeValidation({ origin }: WholeCertificate): string {
  if (!origin) return "not on record, as when another client obtained it";
  const types = [origin.challenge, ...(origin.otherChallenges ?? [])].sort();
  const how = origin.challenge ? `by ${types.join(" and ")}` : "by no challenge that is on record";
  return `${how}; obtained ${formatTime(origin.obtainedAt)}`;
}

function describeKey({ key, hasKey }: WholeCertificate): string {
  const type = key?.type === "rsa" ? `RSA, ${key.size} bits` : key && `ECDSA, ${key.curve.replace("nistp", "P-")}`;
  return `${type ?? "neither RSA nor ECDSA"}${hasKey ? "" : "; not in the state directory"}`;
}

function describeServers({ plan, certificate, snapshot }: Details): string[] {
  if (!plan || plan.state === "invalid" || plan.state === "shadowed" || !certificate || certificate.placeholder)
    return [];
  if (plan.claim.target.verify?.length === 0) return ["not looked at, as verify is empty"];
  const look = describeLook(plan, snapshot);
  return look.length > 0 ? look : ["not looked at yet"];
}

function notesOf({ plan, covered, otherLinks }: Details): (string | false | undefined)[] {
  const valid = plan?.state === "invalid" ? undefined : plan;
  const csr = valid?.claim.target.csr;
  return [
    covered && `${covered} has no link of its own, and this one serves for it`,
    otherLinks.length > 0 && `also for this name: ${otherLinks.map((link) => `live/${link}`).join(", ")}`,
    csr && `its key is held elsewhere, and it is ordered with ${csr.path}`,
    !plan && "to list the links that cull --retired would remove: acmake cull --retired -n",
    ...(valid?.notes ?? []),
  ];
}
