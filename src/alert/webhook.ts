// Webhooks and the heartbeat. No error shows a part of the URL, or of the reply, which may repeat it.
import { unescape as percentDecode } from "node:querystring";
import { AcmakeError } from "../base/error.ts";
import { SECOND } from "../base/time.ts";
import type { HttpRequest } from "../net/transport.ts";
import { openTransport } from "../net/undici.ts";
import { headerWords } from "./mail.ts";
import { type Alert, alertText } from "./message.ts";

const TIMEOUT = 10 * SECOND;

/** Slack refuses a section with more characters. */
const SLACK_SECTION = 3000;
/** ntfy turns a message of 4,096 bytes into an attachment. */
const NTFY_MESSAGE = 4000;
const JSON_ITEMS = 100;

type Payload = Pick<HttpRequest, "headers" | "body">;

const FORMATS = { json: jsonPayload, slack: slackPayload, ntfy: ntfyPayload };

export function postAlert(alert: Alert, url: URL, format: keyof typeof FORMATS, signal: AbortSignal): Promise<void> {
  return request(url, { method: "POST", ...FORMATS[format](alert), signal });
}

export function fetchHeartbeat(url: URL, signal: AbortSignal): Promise<void> {
  return request(url, { method: "GET", signal });
}

async function request(url: URL, { headers, ...rest }: Omit<HttpRequest, "url">): Promise<void> {
  const { href, username, password } = url;
  const login = Buffer.from(percentDecode(`${username}:${password}`)).toString("base64");
  if (username || password) headers = { ...headers, authorization: `Basic ${login}` };
  const transport = openTransport();
  const { status } = await transport
    .send({ ...rest, headers, url: href, secretUrl: true, timeout: TIMEOUT })
    .finally(() => transport.close());
  if (status >= 200 && status < 300) return;
  const message = `the server answered ${status}`;
  if (status === 429 || status >= 500) throw new AcmakeError("unreachable", message, { hint: "check the service" });
  const hint =
    status < 400
      ? "that is a redirect: give the URL that it leads to"
      : `check the URL${rest.body ? " and the format" : ""}`;
  throw new AcmakeError("refused", message, { hint });
}

function asJson(document: object): Payload {
  return { headers: { "content-type": "application/json" }, body: JSON.stringify(document) };
}

/** docs/alerts.md describes it. Fields may be added, and none may change. */
function jsonPayload(alert: Alert): Payload {
  const { event, host, stateDir, title } = alert;
  const time = (at: number | undefined): string | null =>
    at === undefined ? null : new Date(at).toISOString().replace(/\.\d+/, "");
  const items = alert.items.slice(0, JSON_ITEMS).map(({ state, item, since, notAfter }) => {
    const { kind, severity, code, target = null, subject, message, details = [], hint = null } = item;
    const facts = { kind, severity, code, target, subject, message, details, hint };
    return { state, ...facts, since: time(since), notAfter: time(notAfter) };
  });
  const omitted = alert.items.length - items.length;
  return asJson({ event, host, stateDir, time: time(alert.time), title, body: alertText(alert), items, omitted });
}

/** Slack looks for links, mentions and styles in all text but a block's plain_text. `text` is for notifications. */
function slackPayload(alert: Alert): Payload {
  const quote = (text: string): string => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  const body = alertText(alert, (text) => quote(text).length <= SLACK_SECTION);
  const section = (text: string): object => ({
    type: "section",
    text: { type: "plain_text", text: quote(text), emoji: false },
  });
  return asJson({ text: quote(alert.title), mrkdwn: false, parse: "none", blocks: [alert.title, body].map(section) });
}

function ntfyPayload(alert: Alert): Payload {
  const isUrgent = alert.items.some(({ state, item }) => state !== "over" && item.severity === "error");
  return {
    headers: {
      "content-type": "text/plain; charset=utf-8",
      title: headerWords(alert.title).join(" "),
      priority: isUrgent ? "high" : "default",
    },
    body: alertText(alert, (text) => Buffer.byteLength(text) <= NTFY_MESSAGE),
  };
}
