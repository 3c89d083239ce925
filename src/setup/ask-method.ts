// Asks how names are to be proved, and suggests what fits the program on port 80.
import { unique } from "../base/collections.ts";
import type { Choice } from "../base/prompt.ts";
import { isRoot } from "../base/users.ts";
import { toName } from "../pki/names.ts";
import type { Changes } from "../target/edit.ts";
import {
  CHALLENGE_PATH,
  type ChallengeSettings,
  type ChallengeType,
  firstType,
  hasDnsProvider,
  isDnsType,
  STANDARD_WEBROOT,
} from "../target/target.ts";
import { askDns } from "./ask-dns.ts";
import { findRedirector } from "./find-jobs.ts";
import { type Interview, unanswered } from "./interview.ts";
import type { WebServer } from "./web-server.ts";

export type Method = "webroot" | "proxy" | "stateless" | "redirector" | "listen" | "dns" | "hook" | "keep";

export interface MethodAnswers {
  method: Method;
  /** The directory that is to be served as the challenge path. */
  webroot?: string;
  /** A name to try the method with. DNS can be tried in no other way. */
  testName?: string | undefined;
  changes: Changes;
}

const KEEP: Choice<Method> = { value: "keep", label: "As conf/target says now" };

/** `root` is a directory that the web server serves already. */
function methods(root: string | undefined): Choice<Method>[] {
  const webroot = root ? `in ${root}, which is served already` : "the web server serves files that acmake writes";
  return [
    { value: "webroot", label: "Webroot", hint: webroot },
    { value: "proxy", label: "Proxy", hint: "the web server passes challenges on to acmake" },
    { value: "stateless", label: "Stateless", hint: "the web server answers by itself; suits several front ends" },
    { value: "redirector", label: "Redirector", hint: "acmake holds port 80 and redirects visitors to https" },
    { value: "listen", label: "Listen", hint: "acmake opens port 80 when needed, so it must stay free" },
    { value: "dns", label: "DNS", hint: "for wildcards, and hosts that the CA cannot reach" },
    { value: "hook", label: "Hook", hint: "a script of yours publishes the challenges" },
  ];
}

export async function askMethod(
  interview: Interview,
  current: ChallengeSettings,
  server: WebServer | undefined,
): Promise<MethodAnswers> {
  const isSet = Boolean(current.types || current.dns.provider || current.hooks || current.webrootPaths.length);
  const root = current.webrootPaths.length > 0 ? undefined : server?.root;
  const port = server ? `held by ${server.program}` : "free";
  const method =
    (await interview.prompter.select({
      id: "acmetool-quickstart-choose-method",
      message: `Port 80 is ${port}. How should the CA check that your names are yours?`,
      choices: [...(isSet ? [KEEP] : []), ...methods(root)],
      initial: isSet ? "keep" : suggestMethod(server),
    })) ?? "keep";
  if (method === "keep" || method === "hook") {
    const byDns = isDnsType(firstType(current));
    return { method, changes: {}, testName: await askTestName(interview, byDns) };
  }

  if (method === "dns") {
    const dns = await askDns(interview.prompter, current.dns);
    const byHooks = dns["request.challenge.dns.provider"] === "hooks";
    const changes = { ...dns, ...prefer("dns-01", current, byHooks ? "http-01" : "dns-01") };
    return { method, changes, testName: await askTestName(interview, true) };
  }

  const changes = prefer("http-01", current, hasDnsProvider(current) ? "dns-01" : "http-01");
  const testName = await askTestName(interview, false);
  if (method !== "webroot") return { method, changes, testName };

  const webroot = await askWebroot(interview, root ? `${root}${CHALLENGE_PATH}` : current.webrootPaths[0]);
  if (!current.webrootPaths.includes(webroot)) {
    // Existing names may depend on the paths that are there.
    changes["request.challenge.webroot-paths"] = [webroot, ...current.webrootPaths];
  }
  return { method, webroot, changes, testName };
}

/** The change that puts `type` first. `automatic` is the type that comes first when no types are listed. */
function prefer(type: ChallengeType, { types }: ChallengeSettings, automatic: ChallengeType): Changes {
  const order = types ?? [automatic];
  return order[0] === type ? {} : { "request.challenge.types": unique([type, ...order]) };
}

function suggestMethod(server: WebServer | undefined): Method {
  if (findRedirector() || /^(?:acmake|acmetool)$/.test(server?.program ?? "")) return "redirector";
  if (!isRoot() || server?.kind === "haproxy") return "proxy";
  return server ? "webroot" : "listen";
}

/** Only an expert is asked, unless there is no directory to suggest. */
async function askWebroot({ prompter, expert }: Interview, known: string | undefined): Promise<string> {
  const id = "acmetool-quickstart-webroot-path";
  const initial = known ?? (isRoot() ? STANDARD_WEBROOT : undefined);
  const path = await (initial ? expert : prompter).text({
    id,
    message: "Which directory will the web server serve as /.well-known/acme-challenge?",
    initial,
    validate: (answer) => (/^\/\P{Cc}+$/u.test(answer) ? undefined : "must be an absolute path"),
  });
  return (path ?? initial ?? unanswered(id)).replace(/(?<=.)\/+$/, "");
}

/** A response file may give one for any method. */
async function askTestName({ prompter, responses }: Interview, isNeeded: boolean): Promise<string | undefined> {
  const answer = await (isNeeded ? prompter : responses).text({
    id: "acmake-quickstart-test-name",
    message: "One of your names, to test the method with (optional):",
    validate: (text) => (text === "" || toName(text) ? undefined : "must be a hostname"),
  });
  return toName(answer ?? "");
}
