import { once } from "node:events";
import { connect } from "node:net";
import { runChild } from "../base/child.ts";
import { unique } from "../base/collections.ts";
import type { Choice } from "../base/prompt.ts";
import { SECOND } from "../base/time.ts";
import { isRoot } from "../base/users.ts";
import type { Changes } from "../target/edit.ts";
import type { ChallengeSettings, ChallengeType } from "../target/target.ts";
import { hasDnsProvider, STANDARD_WEBROOT } from "../target/target.ts";
import { askDns } from "./ask-dns.ts";
import { findRedirector } from "./schedule.ts";
import { type Interview, unanswered } from "./step.ts";

type Method = "webroot" | "proxy" | "stateless" | "redirector" | "listen" | "dns" | "hook" | "keep";

export interface MethodAnswers {
  method: Method;
  /** The name of the program that holds port 80, if any does. */
  holder: string | undefined;
  webroot?: string;
  changes: Changes;
}

const KEEP: Choice<Method> = { value: "keep", label: "As conf/target says now" };
const METHODS: Choice<Method>[] = [
  { value: "webroot", label: "Webroot", hint: "the web server serves files that acmake writes" },
  { value: "proxy", label: "Proxy", hint: "the web server passes challenges on to acmake" },
  { value: "stateless", label: "Stateless", hint: "the web server answers by itself; suits several front ends" },
  { value: "redirector", label: "Redirector", hint: "acmake holds port 80 and redirects visitors to https" },
  { value: "listen", label: "Listen", hint: "acmake opens port 80 when needed, so it must stay free" },
  { value: "dns", label: "DNS", hint: "for wildcards, and hosts that the CA cannot reach" },
  { value: "hook", label: "Hook", hint: "a script of yours publishes the challenges" },
];

export async function askMethod(interview: Interview, current: ChallengeSettings): Promise<MethodAnswers> {
  const holder = await holderOfPort80();
  const isSet = Boolean(current.types || current.dns.provider || current.hooks || current.webrootPaths.length);
  const method =
    (await interview.prompter.select({
      id: "acmetool-quickstart-choose-method",
      message: `Port 80 is ${holder ? `held by ${holder}` : "free"}. How should the CA check that your names are yours?`,
      choices: isSet ? [KEEP, ...METHODS] : METHODS,
      initial: isSet ? "keep" : suggest(holder),
    })) ?? "keep";
  if (method === "keep" || method === "hook") return { method, holder, changes: {} };

  if (method === "dns") {
    const changes = await askDns(interview.prompter, current.dns);
    const byHooks = changes["request.challenge.dns.provider"] === "hooks";
    return { method, holder, changes: { ...changes, ...prefer("dns-01", current, byHooks ? "http-01" : "dns-01") } };
  }

  const changes = prefer("http-01", current, hasDnsProvider(current) ? "dns-01" : "http-01");
  if (method !== "webroot") return { method, holder, changes };

  const webroot = await askWebroot(interview, current.webrootPaths[0]);
  if (!current.webrootPaths.includes(webroot)) {
    // Existing names may depend on the paths that are there.
    changes["request.challenge.webroot-paths"] = [webroot, ...current.webrootPaths];
  }
  return { method, holder, webroot, changes };
}

/** Has `type` tried first, where `automatic` would be without a list of types. */
function prefer(type: ChallengeType, { types }: ChallengeSettings, automatic: ChallengeType): Changes {
  const order = types ?? [automatic];
  return order[0] === type ? {} : { "request.challenge.types": unique([type, ...order]) };
}

function suggest(holder: string | undefined): Method {
  if (findRedirector() || /^(?:acmake|acmetool)$/.test(holder ?? "")) return "redirector";
  if (!isRoot() || holder === "haproxy") return "proxy";
  return holder ? "webroot" : "listen";
}

async function askWebroot({ prompter }: Interview, current: string | undefined): Promise<string> {
  const id = "acmetool-quickstart-webroot-path";
  const path = await prompter.text({
    id,
    message: "Which directory will the web server serve as /.well-known/acme-challenge?",
    initial: current ?? (isRoot() ? STANDARD_WEBROOT : undefined),
    validate: (answer) => (/^\/\P{Cc}+$/u.test(answer) ? undefined : "must be an absolute path"),
  });
  return path?.replace(/(?<=.)\/+$/, "") ?? current ?? unanswered(id);
}

/** Only root is told the names of other users' processes. */
async function holderOfPort80(): Promise<string | undefined> {
  const sockets = await runChild("ss", ["-Hltnp", "sport = :80"], { timeout: 10 * SECOND }).catch(() => undefined);
  const isHeld = sockets?.status === 0 ? sockets.stdout.trim() !== "" : await acceptsConnections();
  return isHeld ? (/users:\(\("([^"]+)"/.exec(sockets?.stdout ?? "")?.[1] ?? "another program") : undefined;
}

function acceptsConnections(): Promise<boolean> {
  const socket = connect({ host: "127.0.0.1", port: 80 });
  return once(socket, "connect", { signal: AbortSignal.timeout(SECOND) })
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}
