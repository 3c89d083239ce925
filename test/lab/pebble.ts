// Pebble, behind the gate that keeps it from deadlocking (pebble-gate.ts). At random it rejects nonces, reuses valid
// authorizations, picks the profile of an order that names none, and sends Retry-After as a number or a date. For an
// exact sequence of requests, set PEBBLE_WFE_NONCEREJECT and PEBBLE_AUTHZREUSE to 0 in `env`.
import type { X509Certificate } from "node:crypto";
import { scratch, write } from "./files.ts";
import { isListening, nextPort, request } from "./net.ts";
import { openGate } from "./pebble-gate.ts";
import { type Running, start } from "./process.ts";
import { startShim } from "./shim.ts";
import { problem } from "./shim-actions.ts";
import type { Ask } from "./shim-types.ts";
import { type Duration, moment, seconds } from "./time.ts";
import { labTls } from "./tls.ts";

interface PebbleOptions {
  /** The lifetime of its certificates: 90 days unless given. */
  validity?: Duration;
  /** In place of `validity`, a lifetime for each profile. An order that names no profile gets one at random. */
  profiles?: Record<string, Duration>;
  /**
   * Leaves renewal information (ARI) in its directory. It is hidden otherwise, since Pebble refuses to advise on or
   * replace a seeded or resigned certificate, and a few of its own: see canReplace.
   */
  ari?: boolean;
  /** The seconds of Retry-After on an authorization being validated and on an order being issued: none unless given. */
  retryAfter?: { authz?: number; order?: number };
  /** PEBBLE_WFE_NONCEREJECT (5% unless given), PEBBLE_AUTHZREUSE (50%), PEBBLE_ALTERNATE_ROOTS and so on. */
  env?: Record<string, string>;
  /** The keys of its root and intermediate: ECDSA unless given, as RSA keys are slow to make. */
  keyAlgorithm?: "ecdsa" | "rsa";
  /** Requires external account binding: key ID to base64url MAC key. */
  eab?: Record<string, string>;
  /** Names that it refuses to issue for. */
  blocklist?: string[];
  dnsServer?: string;
  strict?: boolean;
  /** Where it validates http-01 and tls-alpn-01: 80 and 443 unless given. */
  httpPort?: number;
  tlsPort?: number;
}

interface Advice {
  /** Dates, or durations from now. */
  start: Date | Duration;
  end: Date | Duration;
  explanationURL?: string;
}

export interface Pebble {
  /** A shim without rules, so that every client passes the gate. */
  directory: string;
  port: number;
  /** Pebble's own port, past the gate: for the benchmark, which must not time the lab. */
  ownPort: number;
  ask: Ask;
  /** How many certificates it has issued, and orders it has made, restarts included. */
  issued(): number;
  orders(): number;
  log(): string;
  /** The root of its certificates as PEM; `index` picks an alternate root. */
  root(index?: number): Promise<string>;
  statusOf(serial: string): Promise<{ status: "Valid" | "Revoked"; reason?: number }>;
  /** Sets the renewal information of a certificate that it issued. Text is served as it is. */
  suggest(certificate: X509Certificate, advice: Advice | string): Promise<void>;
  /** Starts afresh at the same URL, with new roots and no accounts. */
  restart(changes?: Omit<PebbleOptions, "ari">): Promise<void>;
  stop(): Promise<unknown>;
}

export const PEBBLE_TERMS = "data:text/plain,Do%20what%20thou%20wilt";

/**
 * Pebble answers 500 to an order that replaces one of its certificates in 256: those whose serial has a leading zero
 * in DER, which it stores without the zero and looks up with it. A test that counts on `replaces` must get another.
 */
export const canReplace = ({ serialNumber }: X509Certificate): boolean => !/^[89a-f]/i.test(serialNumber);

/** Starts Let's Encrypt's test CA. It really validates, so it needs a DNS server: see startDns. */
export async function startPebble(options: PebbleOptions = {}): Promise<Pebble> {
  const [ownPort, managementPort] = [nextPort(), nextPort()];
  let server = await launch(options, ownPort, managementPort);
  let earlierLog = "";
  const log = (): string => earlierLog + server.stdout;
  const manage = async (path: string, fields?: object): Promise<string> => {
    const post = fields && { method: "POST", headers: { "user-agent": "lab" }, body: JSON.stringify(fields) };
    const { status, body } = await request(`https://127.0.0.1:${managementPort}/${path}`, post);
    if (status !== 200) throw new Error(`Pebble answered ${status} for ${path}`);
    return body;
  };
  const gate = openGate(ownPort, log, () => reportDeadlock(server));
  let discarded = 0;
  const exact = options.env?.PEBBLE_AUTHZREUSE === "0" ? withoutReuse(gate, () => discarded++) : gate;
  const ask = options.ari ? exact : withoutAri(exact);
  const { directory, port } = await startShim({ ask });
  return {
    directory,
    port,
    ownPort,
    ask,
    issued: () => log().split("Issued certificate serial").length - 1,
    orders: () => log().split("Added order").length - 1 - discarded,
    log,
    root: (index = 0) => manage(`roots/${index}`),
    async statusOf(serial) {
      const { Status, Reason } = JSON.parse(await manage(`cert-status-by-serial/${serial}`));
      return { status: Status, reason: Reason };
    },
    async suggest(certificate, advice) {
      const ARIResponse = typeof advice === "string" ? advice : renewalInfo(advice);
      await manage("set-renewal-info/", { Certificate: certificate.toString(), ARIResponse });
    },
    async restart(changes) {
      await server.stop();
      const before = log();
      server = await launch({ ...options, ...changes }, ownPort, managementPort);
      earlierLog = before;
    },
    stop: () => server.stop(),
  };
}

function withoutAri(ask: Ask): Ask {
  return async (question) => {
    const reply = await ask(question);
    if (question.kind === "directory" && reply.status === 200) delete reply.body.renewalInfo;
    return reply;
  };
}

/**
 * Told to reuse no authorization, Pebble still reuses one in a hundred. Such an order is discarded: the client hears
 * that its nonce was bad, and so orders again.
 */
function withoutReuse(ask: Ask, onDiscard: () => void): Ask {
  const seen = new Set<string>();
  return async (question) => {
    const reply = await ask(question);
    if (question.kind !== "newOrder" || reply.status !== 201) return reply;
    const paths: string[] = reply.body.authorizations.map((url: string) => new URL(url).pathname);
    if (paths.some((path) => seen.has(path))) {
      onDiscard();
      return problem(400, "badNonce", { headers: { "replay-nonce": reply.headers["replay-nonce"] } })();
    }
    for (const path of paths) seen.add(path);
    return reply;
  };
}

function renewalInfo({ start, end, explanationURL }: Advice): string {
  return JSON.stringify({ suggestedWindow: { start: moment(start), end: moment(end) }, explanationURL });
}

async function launch(options: PebbleOptions, port: number, managementPort: number): Promise<Running> {
  const { validity = "90d", dnsServer = "127.0.0.1:53", strict = false, httpPort = 80, tlsPort = 443 } = options;
  const profiles = Object.entries(options.profiles ?? { default: validity }).map(([name, lifetime]) => [
    name,
    { description: `valid for ${lifetime}`, validityPeriod: seconds(lifetime) },
  ]);
  const pebble = {
    listenAddress: `127.0.0.1:${port}`,
    managementListenAddress: `127.0.0.1:${managementPort}`,
    certificate: labTls.certFile,
    privateKey: labTls.keyFile,
    httpPort,
    tlsPort,
    profiles: Object.fromEntries(profiles),
    keyAlgorithm: options.keyAlgorithm ?? "ecdsa",
    retryAfter: options.retryAfter,
    externalAccountBindingRequired: options.eab !== undefined,
    externalAccountMACKeys: options.eab,
    domainBlocklist: options.blocklist,
  };
  const config = write(`${scratch("pebble")}/config.json`, JSON.stringify({ pebble }));
  const server = start(`pebble -config ${config} -dnsserver ${dnsServer} -strict=${strict}`, {
    // One thread makes Pebble's deadlocks rare where the gate cannot help: in the benchmark, and as a validation fails.
    env: { GOMAXPROCS: "1", GODEBUG: "asyncpreemptoff=1", PEBBLE_VA_NOSLEEP: "1", ...options.env },
  });
  await server.until(async () => (await isListening(managementPort)) && isListening(port));
  return server;
}

/** Fails the run, as an unhandled rejection, with the places where Pebble waits for a lock. Go lists them on SIGQUIT. */
async function reportDeadlock(server: Running): Promise<never> {
  const { stderr } = await server.kill("SIGQUIT");
  const blocked = stderr.split("\n\n").filter((goroutine) => goroutine.includes("sync.(*RWMutex)"));
  const places = blocked.map((goroutine) => goroutine.match(/(?<=pebble\/)\w+\/\w+\.go:\d+/g)?.join(" < "));
  throw new Error(["Pebble stopped answering. It waits for locks at:", ...new Set(places)].join("\n"));
}
