// Fetching a token as the CA will: directly, following redirects, and whatever certificates it meets.
import { once } from "node:events";
import { request as httpRequest, type IncomingMessage } from "node:http";
import { request as httpsRequest } from "node:https";
import { isIP, type LookupFunction } from "node:net";
import { AcmakeError, errno } from "../../base/error.ts";
import { VERSION } from "../../base/version.ts";
import { CHALLENGE_PATH } from "../../target/target.ts";
import { type AddressTest, addressesOf, describeFault, inTime, type NameTest, testAddresses } from "../reach.ts";
import type { Challenge } from "../solver.ts";

/** As many as Let's Encrypt follows. */
export const MOST_REDIRECTS = 10;
const LONGEST_BODY = 4096;

export interface Reply {
  status: number;
  location?: string | undefined;
  /** Read only with status 200. */
  body: string;
  /** Its Server header. */
  server?: string | undefined;
}

/** One request at one address, and where it led. */
export interface Fetch extends AddressTest {
  url: string;
  redirects: string[];
  /** The last reply, or why none came. */
  end: Reply | { code: string | undefined; reason: string };
}

export function selfTest(challenge: Challenge, signal: AbortSignal): Promise<NameTest<Fetch>> {
  return testAddresses(challenge, signal, (address) => fetchToken(address, challenge, signal));
}

/** Asks `address` for the token, by default at the path where the CA will. */
export async function fetchToken(
  address: string,
  { name, token, keyAuthorization }: Challenge,
  signal: AbortSignal,
  path = CHALLENGE_PATH + token,
): Promise<Fetch> {
  const start = new URL(`http://${name.includes(":") ? `[${name}]` : name}${path}`);
  const hops: URL[] = [];
  const end = await inTime(signal, (limit) => follow(start, address, hops, limit)).catch((error: unknown) => {
    signal.throwIfAborted();
    return { code: errno(error), reason: describeFault(error) };
  });
  const fetch = { address, url: start.href, redirects: hops.map(({ href }) => href), end };
  // Node's HTTP parser gives codes of this form.
  if ("reason" in end) return { ...fetch, status: end.code?.startsWith("HPE_") ? "wrong" : "unproven" };
  // RFC 8555 section 8.3: white space at the end is ignored.
  if (end.status !== 200 || end.body.trimEnd() !== keyAuthorization) return { ...fetch, status: "wrong" };

  const odd = hops.find(
    ({ port, hostname }) => !["", "80", "443"].includes(port) || (hostname !== start.hostname && isIP(bare(hostname))),
  );
  const caveat =
    odd &&
    new AcmakeError("challenge", "http-01 self-test passed, but by a redirect that a CA may refuse", {
      subject: name,
      details: [`redirected to ${odd.origin}`],
      hint: "redirect only to hostnames, on ports 80 and 443, as Let's Encrypt follows no others",
    });
  return { ...fetch, status: "passed", caveat };
}

/** The last reply that redirects lead to. Each is added to `hops`. */
async function follow(start: URL, address: string, hops: URL[], signal: AbortSignal): Promise<Reply> {
  for (let url = start; ; hops.push(url)) {
    const addresses = url.hostname === start.hostname ? [address] : await addressesOf(bare(url.hostname), signal);
    if (addresses.length === 0) throw new Error("there is no A or AAAA record");
    const reply = await get(url, addresses, signal);
    if (reply.location === undefined || hops.length >= MOST_REDIRECTS) return reply;
    const next = URL.canParse(reply.location, url.href) ? new URL(reply.location, url) : undefined;
    if (next?.protocol !== "http:" && next?.protocol !== "https:") return reply;
    url = next;
  }
}

async function get(url: URL, addresses: string[], signal: AbortSignal): Promise<Reply> {
  const found = addresses.map((address) => ({ address, family: isIP(address) }));
  const lookup: LookupFunction = (_name, _options, done) => process.nextTick(done, null, found);
  const headers = { "user-agent": `acmake/${VERSION} self-test`, accept: "*/*" };
  const options = { agent: false, lookup, autoSelectFamily: true, rejectUnauthorized: false, headers, signal };
  const request = (url.protocol === "https:" ? httpsRequest : httpRequest)(url, options);
  try {
    // Once the reply has begun, reading it shows any error.
    request.on("error", () => {}).end();
    const response: IncomingMessage = (await once(request, "response", { signal }))[0];
    const status = response.statusCode ?? 0;
    const location = [301, 302, 303, 307, 308].includes(status) ? response.headers.location : undefined;
    let body = "";
    if (status === 200) {
      for await (const chunk of response.setEncoding("utf8")) {
        body += chunk;
        if (body.length > LONGEST_BODY) break;
      }
    }
    return { status, location, body, server: response.headersDistinct.server?.[0] };
  } finally {
    request.destroy();
  }
}

const bare = (hostname: string): string => hostname.replace(/^\[|\]$/g, "");
