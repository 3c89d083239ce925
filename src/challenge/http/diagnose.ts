// Why an http-01 self-test failed, and the next step. It names a cause only where the facts show it. No I/O.
import { portHint } from "../../base/confinement.ts";
import { AcmakeError } from "../../base/error.ts";
import { ANY_IPV4 } from "../../base/sockets.ts";
import { abridge, shellWord } from "../../base/text.ts";
import { CHALLENGE_PATH, STANDARD_WEBROOT } from "../../target/target.ts";
import { leadHere, notOurs } from "../explain.ts";
import type { Facts } from "./facts.ts";
import { type Fetch, MOST_REDIRECTS } from "./self-test.ts";

export interface Diagnosis {
  error: AcmakeError;
  /** Those of the error's details that tell the cause. They quote no reply, so anyone may read them. */
  findings: string[];
}

export interface HookedFacts extends Facts {
  /** The paths of the hooks that say they have published the token. */
  hooks: string[];
  /** The target's. Without it, `want` would make another target. */
  label?: string | undefined;
}

interface Case extends HookedFacts {
  /** The fetch to explain: this machine's own, if the name leads to another address and both fail. */
  seen: Fetch;
  /** Its last reply's status, if a reply came. */
  status: number | undefined;
  /** What to call the server that was asked. */
  who: string;
  kind: "nginx" | "Apache" | undefined;
}

interface Cause {
  finding?: string | undefined;
  hint: string;
}

/** The first that applies is the cause. */
const CAUSES: ((facts: Case) => Cause | undefined)[] = [
  noPrivilege,
  anotherHost,
  intercepted,
  notListening,
  oneOfMany,
  otherAddress,
  siteRoot,
  redirect,
  noReply,
  otherAccount,
  closedDirectory,
  refusal,
  badGateway,
  otherStatus,
  otherSite,
];

export function diagnose(facts: HookedFacts): Diagnosis {
  const { challenge, failed, isOwn, local, hooks } = facts;
  // A hook may well publish the token on another machine.
  const seen = !isOwn && local && hooks.length === 0 ? local : failed;
  const status = "status" in seen.end ? seen.end.status : undefined;
  const known: Case = { ...facts, seen, status, ...identify(facts, seen) };
  const { finding, hint } = CAUSES.map((cause) => cause(known)).find(Boolean) ?? notServed(known);
  const findings = [
    ...(isOwn ? [] : [notOurs(failed.address)]),
    ...(seen === failed || seen.status === "passed"
      ? []
      : [`at this machine's own port 80 it ${outcome(seen, facts)}`]),
    ...(finding ? [finding] : []),
  ];
  const details = [...trail(facts), ...findings];
  const message = `http-01 self-test ${outcome(failed, facts)}`;
  return { error: new AcmakeError("challenge", message, { subject: challenge.name, details, hint }), findings };
}

function outcome({ url, redirects, end }: Fetch, { challenge }: Facts): string {
  const last = redirects.at(-1) ?? url;
  const from = brief(last, 200);
  if ("reason" in end)
    return end.code?.startsWith("HPE_")
      ? `got a reply that is not HTTP from ${from}`
      : `could not fetch ${from}: ${end.reason}`;
  if (end.location !== undefined)
    return redirects.length >= MOST_REDIRECTS
      ? "was redirected in a loop"
      : `was redirected to ${brief(end.location)}, which is no web address`;
  const got = `got ${end.status === 200 ? "the wrong body" : end.status} from ${from}`;
  return last.includes(challenge.token) ? got : `${got}, after a redirect that lost the path`;
}

function trail({ failed: { address, url, redirects, end }, challenge }: Facts): string[] {
  const hops = [...new Set(redirects)].map((hop) => `redirected to ${brief(hop, 200)}`);
  const quotes =
    "body" in end && end.status === 200
      ? [`expected ${challenge.keyAuthorization}`, `received ${JSON.stringify(brief(end.body))}`]
      : [];
  return [hops.length > 0 ? `asked ${address} for ${url}` : `asked the server at ${address}`, ...hops, ...quotes];
}

/** Only root sees which program holds a port, and others go by the Server header. */
function identify({ isOwn, local, server }: Facts, seen: Fetch): Pick<Case, "who" | "kind"> {
  if (!isOwn && seen !== local) return { who: `the server at ${seen.address}`, kind: undefined };
  const header = seen.redirects.length === 0 && "server" in seen.end ? seen.end.server : undefined;
  const program = server?.program ?? header ?? "";
  const kind = /^nginx/.test(program) ? "nginx" : /^(apache|httpd)/i.test(program) ? "Apache" : undefined;
  return { who: kind ?? server?.program ?? "the web server", kind };
}

/** A hook or a shared directory can put the token on another machine, which then needs no server here. */
function noPrivilege({ barred, server, isOwn, failed, hooks, webroots }: Case): Cause | undefined {
  const needsPort = isOwn ? !wasAnswered(failed) : hooks.length + webroots.length === 0;
  if (!barred || server || !needsPort) return undefined;
  return {
    finding: "nothing listens on this machine's port 80, and this user may not",
    hint: `start the web server; if there is none, ${portHint() ?? "run as root or grant CAP_NET_BIND_SERVICE"}`,
  };
}

function anotherHost({ challenge, failed, seen, isOwn, ownsPort80, local }: Case): Cause | undefined {
  if (isOwn || challenge.address) return undefined;
  const hint = leadHere(challenge.name, failed.address, 80);
  if (ownsPort80) return { finding: "acmake itself is listening on this machine's port 80", hint };
  if (local?.status === "passed") return { finding: "at this machine's own port 80 the answer is right", hint };
  return seen === failed && !wasAnswered(failed) ? { hint } : undefined;
}

function intercepted({ isOwn, ownsPort80 }: Case): Cause | undefined {
  if (!isOwn || !ownsPort80) return undefined;
  return {
    finding: "acmake itself is listening on port 80, but the request did not reach it",
    hint: "see what this machine's firewall and NAT rules do with port 80",
  };
}

function notListening({ seen, isOwn, local, server, who, kind }: Case): Cause | undefined {
  const { address, redirects, end } = seen;
  const isRefused = redirects.length === 0 && "code" in end && end.code === "ECONNREFUSED";
  if (!isRefused || (!isOwn && seen !== local)) return undefined;
  if (!server) return { finding: "nothing listens on port 80", hint: "start the web server" };
  if (address.includes(":") && !server.bound.some((host) => host.includes(":"))) {
    const how = kind && { nginx: ', by "listen [::]:80;"', Apache: ', by "Listen 80"' }[kind];
    return { finding: `${who} listens on port 80 for IPv4 only`, hint: `have ${who} listen on IPv6 too${how ?? ""}` };
  }
  if (server.bound.includes(ANY_IPV4) && !address.includes(":")) return undefined;
  return {
    finding: `${who} listens on port 80 only at ${abridge(server.bound)}`,
    hint: `have ${who} listen on port 80 at ${address} too`,
  };
}

function oneOfMany({ lookedInto }: Case): Cause | undefined {
  return lookedInto ? undefined : { hint: "start with the first names that fail, whose cause has been looked for" };
}

function otherAddress({ failed, isOwn, local, who, kind }: Case): Cause | undefined {
  if (!isOwn || local?.status !== "passed" || !wasAnswered(failed)) return undefined;
  const how = kind === "nginx" && failed.address.includes(":") ? ', by "listen [::]:80;" in its server block' : "";
  return {
    finding: `at ${local.address} ${who} gives the right answer`,
    hint: `have the same site of ${who} answer at ${failed.address} too${how}`,
  };
}

function siteRoot(facts: Case): Cause | undefined {
  const { control, webroots, who } = facts;
  const [only, ...others] = webroots;
  if (!only || control?.status !== "passed") return undefined;
  const isKnown = others.length === 0;
  return {
    finding: `${who} serves the token at /TOKEN, so ${isKnown ? only : "one of webroot-paths"} is the site's root`,
    hint: `webroot-paths must name ${CHALLENGE_PATH} below the site's root; to set that, run: ${want(facts, isKnown ? only : undefined)}`,
  };
}

function redirect({ challenge, seen, status, control, who, kind }: Case): Cause | undefined {
  if (!wasRedirected(seen)) return undefined;
  if (control && !wasRedirected(control)) {
    return {
      finding: `${who} redirects ${CHALLENGE_PATH}, but not other paths`,
      hint: "have the token served where that redirect leads, or remove the redirect",
    };
  }
  const last = seen.redirects.at(-1) ?? "";
  const reachesHttps = status !== undefined && last === seen.url.replace("http:", "https:");
  const orFollow = reachesHttps
    ? "; or put that location into the HTTPS server block, as the CA follows the redirect"
    : "";
  const how =
    kind &&
    {
      nginx: `: give it a location of its own, as acmake quickstart prints, and put any server-wide "return", "rewrite" or "if", such as certbot's "if ($host = ${challenge.name})", inside "location /"${orFollow}`,
      Apache: `: redirect by RewriteRule, not Redirect, and put "RewriteCond %{REQUEST_URI} !^${CHALLENGE_PATH}" before it`,
    }[kind];
  return {
    finding: control && `${who} redirects every path for this name, the challenge too`,
    hint: `exempt ${CHALLENGE_PATH} from the redirect${how ?? ""}`,
  };
}

function noReply({ seen, status, who }: Case): Cause | undefined {
  if (status !== undefined) return undefined;
  if (seen.status === "wrong") return { hint: `have ${who} speak plain HTTP on port 80` };
  if (!wasAnswered(seen)) return { hint: `see that ${who} is running, and that no firewall closes its port 80` };
  return {
    finding: `${who} closes the connection without a reply`,
    hint: `have ${who} answer for this name on port 80, at least under ${CHALLENGE_PATH}`,
  };
}

function otherAccount({ seen: { end }, challenge, who }: Case): Cause | undefined {
  if (!("body" in end) || !end.body.startsWith(`${challenge.token}.`)) return undefined;
  return { hint: `${who} answers for another account: give it the one from acmake account-thumbprint` };
}

function closedDirectory({ closed, who }: Case): Cause | undefined {
  if (!closed) return undefined;
  const { path, mode } = closed;
  return {
    finding: `the token is below ${path}, whose mode ${mode.toString(8)} keeps ${who}'s user out`,
    hint: `let that user enter it, as by: chmod a+x ${shellWord(path)}`,
  };
}

function refusal({ status, control, who, kind }: Case): Cause | undefined {
  if (status !== 401 && status !== 403) return undefined;
  const nginx = `"${status === 401 ? "auth_basic off" : "allow all"};" in a "location ^~ ${CHALLENGE_PATH}"`;
  const how = kind && { nginx, Apache: `"Require all granted" in a <Location ${CHALLENGE_PATH}>` }[kind];
  const scope =
    control && (statusOf(control) === status ? "the whole site" : `${CHALLENGE_PATH}, but not the whole site`);
  return {
    finding: `${who} ${status === 401 ? "asks for a password for" : "forbids"} ${scope ?? CHALLENGE_PATH}`,
    hint: `have ${who} let everyone fetch ${CHALLENGE_PATH}${how ? `, by ${how}` : ""}`,
  };
}

function badGateway(facts: Case): Cause | undefined {
  const { status, ports, webroots, who } = facts;
  if (status !== 502 && status !== 503 && status !== 504) return undefined;
  if (webroots.length > 0) return notServed(facts);
  const [first] = ports.map((port) => (port.includes(":") ? port.replace(/^:/, "127.0.0.1:") : `127.0.0.1:${port}`));
  if (!first) return undefined;
  return {
    finding: `${who} does not pass the request on to acmake, which is listening at ${first}`,
    hint: `have ${who} pass ${CHALLENGE_PATH} on to ${first}`,
  };
}

function otherStatus({ status, who }: Case): Cause | undefined {
  return status === 200 || status === 404 ? undefined : { hint: `see the error log of ${who} for the reason` };
}

function otherSite(facts: Case): Cause | undefined {
  const { challenge, worksFor, defaultSite, webroots, who, kind } = facts;
  const key = kind ? { nginx: "the server_name of ", Apache: "the ServerAlias of " }[kind] : "";
  const other = worksFor ?? (defaultSite === "has-token" ? "its default site" : undefined);
  if (other) {
    const finding = `${who} serves the token for ${other}, but another virtual host answers for this name`;
    return { finding, hint: haveItServed(facts) };
  }
  if (defaultSite !== "answers" || webroots.length === 0 || challenge.address) return undefined;
  return {
    finding: `${who} answers for this name with its default site, which does not serve ${webroots.join(" or ")}`,
    hint: `add the name to ${key}the site that does; or, with the default site's root, run: ${want(facts)}`,
  };
}

/** All that is known is that the token is not where the server looks. */
function notServed(facts: Case): Cause {
  const { status, control, webroots, hooks, who } = facts;
  const isCatchAll = status === 200 && control !== undefined && statusOf(control) === 200;
  const say = (finding: string): string => (isCatchAll ? `${finding}: every path gives a page of the site` : finding);
  if (webroots.length === 0 && hooks.length > 0) {
    return {
      finding: say(`the hook ${abridge(hooks)} says that it has published the token, but ${who} does not serve it`),
      hint: `have the hook put the token where ${who} serves it, or exit 42 if the event is not its own`,
    };
  }
  const directories = webroots.join(" or ");
  const finding = directories
    ? say(`the token is in ${directories}, which ${who} does not serve for this name`)
    : say(`${who} holds port 80, and does not serve acmake's challenges for this name`);
  return { finding, hint: haveItServed(facts) };
}

function haveItServed(facts: Case): string {
  const { challenge, isOwn, seen, local, webroots, who } = facts;
  // With an address it is quickstart that asks. It knows only this machine's server.
  if (challenge.address || (!isOwn && seen !== local)) {
    return `have ${who} serve ${webroots[0] ?? STANDARD_WEBROOT} as ${CHALLENGE_PATH}`;
  }
  return `run: acmake quickstart, which prints the lines for ${who}; or, if the site serves files from a directory, run: ${want(facts)}`;
}

function want({ challenge, label }: Case, root?: string): string {
  return `acmake want ${challenge.name}${label ? ` --label ${label}` : ""} --webroot ${root ? shellWord(root) : "DIR"}`;
}

const wasRedirected = ({ redirects, end }: Fetch): boolean =>
  redirects.length > 0 || ("location" in end && end.location !== undefined);

/** Whether a server took the connection and did something with it. */
export const wasAnswered = ({ status, redirects, end }: Fetch): boolean =>
  status !== "unproven" || redirects.length > 0 || ("code" in end && end.code === "ECONNRESET");

const statusOf = ({ end }: Fetch): number | undefined => ("status" in end ? end.status : undefined);

const brief = (text: string, length = 100): string => (text.length > length ? `${text.slice(0, length)}…` : text);
