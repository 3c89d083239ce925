import { once } from "node:events";
import { request as httpRequest, type IncomingMessage } from "node:http";
import { request as httpsRequest } from "node:https";
import { isIP, type LookupFunction } from "node:net";
import { AcmakeError, errno } from "../../base/error.ts";
import { VERSION } from "../../base/version.ts";
import { CHALLENGE_PATH } from "../../target/target.ts";
import { addressesOf, describeFault, inTime, testAddresses } from "../reach.ts";
import type { Challenge, FinalVerdict } from "../solver.ts";

/** As many as Let's Encrypt follows. */
const MOST_REDIRECTS = 10;
const LONGEST_BODY = 4096;

interface Reply {
  status: number;
  location: string | undefined;
  body: string;
}

/** Fetches the token as the CA will: directly, following redirects, and whatever certificates it meets. */
export function selfTest(challenge: Challenge, signal: AbortSignal): Promise<FinalVerdict> {
  return testAddresses(challenge, signal, (address) => testAt(address, challenge, signal));
}

async function testAt(address: string, challenge: Challenge, signal: AbortSignal): Promise<FinalVerdict> {
  const { name, token } = challenge;
  const start = new URL(`http://${name.includes(":") ? `[${name}]` : name}${CHALLENGE_PATH}${token}`);
  const hops: URL[] = [];
  const fault = (message: string, hint?: string, evidence: string[] = []): AcmakeError => {
    const trail = [`asked ${address} for ${start}`, ...hops.map((url) => `redirected to ${brief(url.href, 200)}`)];
    const details = hops.length > 0 ? [...trail, ...evidence] : [`asked the server at ${address}`, ...evidence];
    return new AcmakeError("challenge", `http-01 self-test ${message}`, { subject: name, details, hint });
  };
  const here = (): string => brief((hops.at(-1) ?? start).href, 200);

  let reply: Reply;
  try {
    reply = await inTime(signal, (limit) => follow(start, address, hops, limit));
  } catch (error) {
    signal.throwIfAborted();
    if (errno(error)?.startsWith("HPE_")) {
      return { status: "wrong", error: fault(`got a reply that is not HTTP from ${here()}`) };
    }
    const hint =
      hops.length > 0
        ? `have a server answer where the redirect leads, or exempt ${CHALLENGE_PATH} from it`
        : "check that the name leads to this host, and that no firewall closes port 80";
    const reached = hops.length > 0 || errno(error) === "ECONNRESET";
    return { status: "unproven", error: fault(`could not fetch ${here()}: ${describeFault(error)}`, hint), reached };
  }

  const { status, location, body } = reply;
  // RFC 8555 section 8.3: white space at the end is ignored.
  if (status === 200 && body.trimEnd() === challenge.keyAuthorization) {
    const hint = "Let's Encrypt follows redirects only to hostnames, on ports 80 and 443";
    const odd = hops.some(
      ({ port, hostname }) =>
        !["", "80", "443"].includes(port) || (hostname !== start.hostname && isIP(bare(hostname))),
    );
    return {
      status: "passed",
      caveat: odd ? fault("passed, but by a redirect that a CA may refuse", hint) : undefined,
    };
  }
  const wrong = (...facts: Parameters<typeof fault>): FinalVerdict => ({ status: "wrong", error: fault(...facts) });
  const keepPath = `have the redirect keep the path, or exempt ${CHALLENGE_PATH} from it`;
  if (location !== undefined) {
    const looped = hops.length >= MOST_REDIRECTS;
    return wrong(
      looped ? "was redirected in a loop" : `was redirected to ${brief(location)}, which is no web address`,
      keepPath,
    );
  }
  const quoted =
    status === 200 ? [`expected ${challenge.keyAuthorization}`, `received ${JSON.stringify(brief(body))}`] : [];
  const got = `got ${status === 200 ? "the wrong body" : status} from ${here()}`;
  if (hops.length > 0 && !hops.at(-1)?.href.includes(token))
    return wrong(`${got}, after a redirect that lost the path`, keepPath, quoted);
  const stateless = status === 200 && body.startsWith(`${token}.`);
  const hint = "the web server answers for another account: give it the one from acmake account-thumbprint";
  return wrong(got, stateless ? hint : undefined, quoted);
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
    return { status, location, body };
  } finally {
    request.destroy();
  }
}

const bare = (hostname: string): string => hostname.replace(/^\[|\]$/g, "");
const brief = (text: string, length = 100): string => (text.length > length ? `${text.slice(0, length)}…` : text);
