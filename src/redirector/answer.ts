import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import type { IncomingMessage, ServerResponse } from "node:http";
import { isIPv6 } from "node:net";
import { errno } from "../base/error.ts";
import { CHALLENGE_PATH } from "../target/target.ts";

interface AnswerSettings {
  /** The directory of token files. */
  path: string;
  statusCode: number;
  /** Told of a token file that exists and cannot be read. */
  unreadable(error: unknown): void;
}

/** RFC 8555 section 8.3. It has no dot, slash or percent sign, so it cannot lead out of the directory. */
const TOKEN = /^[\w-]{1,255}$/;
const LARGEST_TOKEN_FILE = 4096;

const AUTHORITY = /^((?:[\w-]{1,63}\.)*[\w-]{1,63}\.?|\[([\da-f:.]+)\])(?::(\d{0,5}))?$/i;
const ABSOLUTE_URL = /^https?:\/\/([^/?]*)\/?(.*)$/i;

/** Serves a token, or sends the client to the same URL under https. */
export function answer(request: IncomingMessage, response: ServerResponse, settings: AnswerSettings): void {
  let authority = onlyHost(request.rawHeaders);
  let target = request.url ?? "";
  if (!target.startsWith("/")) {
    // RFC 9112 section 3.2.2: a whole URL overrides Host.
    const [, host, rest] = ABSOLUTE_URL.exec(target) ?? [];
    [authority, target] = [host, `/${rest}`];
  }
  const origin = authority && httpsOrigin(authority);
  if (!origin) {
    response.writeHead(400, ["Content-Length", "0", "Connection", "close"]).end();
  } else if (target.startsWith(CHALLENGE_PATH)) {
    serveToken(request, response, target.slice(CHALLENGE_PATH.length).replace(/\?.*/, ""), settings);
  } else {
    response.writeHead(settings.statusCode, ["Location", origin + escapeBytes(target), "Content-Length", "0"]).end();
  }
}

/** RFC 9112 section 3.2 refuses two Host fields; Node would take the first. */
function onlyHost(fields: string[]): string | undefined {
  let host: string | undefined;
  for (let at = 0; at < fields.length; at += 2) {
    if (fields[at]?.length !== 4 || fields[at]?.toLowerCase() !== "host") continue;
    if (host !== undefined) return undefined;
    host = fields[at + 1];
  }
  return host;
}

function httpsOrigin(authority: string): string | undefined {
  const [, host, ipv6, digits] = AUTHORITY.exec(authority) ?? [];
  const port = digits ? Number(digits) : 80;
  if (!host || host.length > 254 || (ipv6 && !isIPv6(ipv6)) || port < 1 || port > 65535) return undefined;
  return port === 80 ? `https://${host}` : `https://${host}:${port}`;
}

/** Node gives each byte of the request line as one character. */
function escapeBytes(target: string): string {
  return target.replace(/[^!-~]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase().padStart(2, "0")}`);
}

function serveToken(request: IncomingMessage, response: ServerResponse, token: string, settings: AnswerSettings): void {
  if (request.method !== "GET" && request.method !== "HEAD") {
    response.writeHead(405, { Allow: "GET, HEAD", "Content-Length": 0 }).end();
    return;
  }
  const body = TOKEN.test(token) ? readToken(token, settings) : undefined;
  response.writeHead(body ? 200 : 404, {
    "Content-Type": "text/plain",
    "Content-Length": body?.length ?? 0,
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
  });
  response.end(body);
}

/** Others may write to the directory, so a link is not followed and a pipe is not waited for. */
function readToken(token: string, { path, unreadable }: AnswerSettings): Buffer | undefined {
  let fd: number | undefined;
  try {
    fd = openSync(`${path}/${token}`, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK);
    const stats = fstatSync(fd);
    if (!stats.isFile() || stats.size > LARGEST_TOKEN_FILE) return undefined;
    const body = Buffer.alloc(stats.size);
    return body.subarray(0, readSync(fd, body));
  } catch (error) {
    if (errno(error) === "EACCES") unreadable(error);
    return undefined;
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}
