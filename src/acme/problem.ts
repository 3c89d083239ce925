import * as v from "valibot";
import { AcmakeError, type ErrorCode, type Problem } from "../base/error.ts";
import { cutAroundUrls } from "../base/text.ts";
import { CA_FAULT, json, lenient, links, type Reply } from "./reply.ts";

const PREFIX = /^urn:(?:ietf:params:)?acme:error:/;

const NOT_IMPLEMENTED = 501;

/** Let's Encrypt pauses an account for the names that have failed validation for months. */
const PAUSED = /temporarily prevented from requesting certificates|\/unpause\b/;

/** The key itself is known to be unsafe, whatever its kind. */
const FORBIDDEN_KEY =
  /key (is|was|has been) (forbidden|compromised|blocked|revoked)|(compromised|blocked) (public )?key|key (divisible|generated|exponent) /i;

const fields = {
  type: lenient(v.string()),
  detail: lenient(v.string()),
  status: lenient(v.number()),
  instance: lenient(v.string()),
  identifier: lenient(v.object({ type: v.string(), value: v.string() })),
};

/** RFC 8555 section 6.7 */
export const ProblemSchema: v.GenericSchema<unknown, Problem> = v.looseObject({
  ...fields,
  subproblems: lenient(v.array(v.looseObject(fields))),
});

const CHECK = "find the cause with: acmake check";
const ACCOUNT = "check that the account is still valid with: acmake account show";
const LATER = "the CA is in trouble; a later run will try again";

const HINTS = new Map(
  Object.entries({
    accountDoesNotExist: "the CA does not know this account; the next order registers it again",
    badCSR: "check request.key, request.csr and request.ocsp-must-staple against what the CA allows",
    badNonce: LATER,
    badPublicKey: "the CA does not take this key; change request.key",
    badRevocationReason: "give another --reason; every CA takes --reason unspecified",
    badSignatureAlgorithm: "the CA does not take this type of account key; import an RSA or P-256 one",
    caa: `allow this CA in the name's CAA records, or change request.provider; ${CHECK}`,
    connection: `open the port to the internet, at the name's IPv4 and IPv6 addresses alike; ${CHECK}`,
    dns: `correct the name's DNS records; ${CHECK}`,
    externalAccountRequired: "put the credentials that the CA gave you in request.account.eab",
    incorrectResponse: `something else answers for this name; ${CHECK}`,
    invalidContact: "correct request.account.email",
    invalidProfile: "choose a request.profile that the CA offers for these names",
    rateLimited: "wait for the limit to pass, or name another CA in request.fallback",
    rejectedIdentifier: "take the name out of the target, or use a CA or profile that issues for it",
    serverInternal: LATER,
    tls: `correct the TLS set-up of the server at this name; ${CHECK}`,
    unauthorized: CHECK,
    unsupportedContact: "correct request.account.email",
    unsupportedIdentifier: "take the name out of the target, or use a CA or profile that issues for it",
  }),
);

/** The last part of a problem's type, such as badNonce. */
function problemType(problem: Problem | undefined): string | undefined {
  return problem?.type?.replace(PREFIX, "");
}

/** Whether `error` is a CA's problem of one of these types: isProblem(error, "orderNotReady"). */
export function isProblem(error: unknown, ...types: string[]): boolean {
  return error instanceof AcmakeError && types.includes(problemType(error.problem) ?? "");
}

/** Whether the CA has said no to the request itself, and would say so again. */
export function isRefusal({ code, retry }: AcmakeError): boolean {
  return code === "refused" && !retry;
}

/** What a CA has against the key in a CSR: the very key, or its type or size. */
export function keyObjection(error: AcmakeError): "forbidden" | "kind" | undefined {
  if (!isProblem(error, "badCSR", "badPublicKey")) return undefined;
  const detail = error.problem?.detail ?? "";
  if (FORBIDDEN_KEY.test(detail)) return "forbidden";
  return isProblem(error, "badPublicKey") || /(^|\s)(key|curve)(\s|$)/i.test(detail) ? "kind" : undefined;
}

/** Whether the CA may have forgotten the account, which step-ca reports as a 500. Only `findAccount` can tell. */
export function suggestsUnknownAccount(error: unknown): boolean {
  return isProblem(error, "accountDoesNotExist") || (error instanceof AcmakeError && error.problem?.status === 500);
}

/** An error for a problem found in a reply, an order or a challenge. `lead` starts its message. */
export function problemError(code: ErrorCode, lead: string, problem: Problem): AcmakeError {
  const { subproblems = [] } = problem;
  const hints = [...subproblems, problem].map((each) => HINTS.get(problemType(each) ?? ""));
  return new AcmakeError(code, `${lead}: ${describe(problem)}`, {
    problem,
    details: subproblems.map((each) => `${each.identifier ? `${each.identifier.value}: ` : ""}${describe(each)}`),
    hint: hints.find(Boolean) ?? "correct what the CA objects to, then run again",
  });
}

function describe(problem: Problem): string {
  const type = problemType(problem);
  const detail = problem.detail && cutAroundUrls(problem.detail, 1000);
  return detail && type ? `${detail} (${type})` : (detail ?? type ?? "no reason given");
}

/** The error for a reply that is not a success. Its `problem` always has a status. */
export function replyError(reply: Reply): AcmakeError {
  const { status, retryAt, url } = reply;
  const parsed = v.safeParse(ProblemSchema, json(reply));
  if (!parsed.success || !(parsed.output.type ?? parsed.output.detail)) return statusError(reply);
  const problem = { ...parsed.output, status: parsed.output.status ?? status };
  const type = problemType(problem);
  const { host } = new URL(url);

  if (isPause(problem)) {
    const hint = "correct what failed validation, open that link to unpause, then run again";
    return problemError("rate-limited", `${host} has paused this account, and waiting does not help`, problem).with({
      retry: "later",
      hint,
    });
  }
  if (status === 429 || type === "rateLimited") {
    const error = problemError("rate-limited", `${host} is limiting requests`, problem);
    const help = links(reply, "help").filter((link) => !error.message.includes(link));
    const details = [...error.details, ...help.map((link) => `see ${link}`)];
    const hint = /failed authorizations/.test(error.message)
      ? `the name keeps failing validation; ${CHECK}`
      : error.hint;
    return error.with({ retry: "soon", retryAt, details, hint });
  }
  if (status >= 500 && status !== NOT_IMPLEMENTED)
    return problemError("unreachable", `${host} failed`, problem).with({ retry: "soon", retryAt, hint: LATER });
  const error = problemError("refused", `${host} refused`, problem);
  // The connection tries other nonces at once. One that gives up has learnt nothing about the request.
  if (type === "badNonce") return error.with({ retry: "later" });
  // Only in a reply is this about the account. In a challenge or an order it means a wrong answer.
  if (type === "unauthorized" && !problem.subproblems) return error.with({ hint: ACCOUNT });
  if (type !== "userActionRequired") return error;
  return error.with({
    code: "terms",
    details: [...error.details, ...links(reply, "terms-of-service").map((terms) => `its terms are now ${terms}`)],
    hint: `${problem.instance ? `visit ${problem.instance}` : "do what the CA asks"}, then run again`,
  });
}

/** Without a problem document, only "not found" is taken to come from the CA rather than from a gateway. */
function statusError({ status, retryAt, url }: Reply): AcmakeError {
  const message = `${url} answered with status ${status}`;
  const facts = { problem: { status }, hint: CA_FAULT };
  if (status < 400) return new AcmakeError("bad-reply", message, facts);
  if (status === 404 || status === 410) return new AcmakeError("refused", message, facts);
  const passing = { ...facts, retry: "soon", retryAt } as const;
  if (status === 429) return new AcmakeError("rate-limited", message, { ...passing, hint: HINTS.get("rateLimited") });
  return new AcmakeError("unreachable", message, { ...passing, hint: status >= 500 ? LATER : CA_FAULT });
}

export function isPause(problem: Problem | undefined): boolean {
  return problem !== undefined && problemType(problem) === "rateLimited" && PAUSED.test(problem.detail ?? "");
}
