// tls-alpn-01 (RFC 8737), on port 443 and on ports that a proxy passes such connections to.

import { createHash, type KeyObject, X509Certificate } from "node:crypto";
import { once } from "node:events";
import { connect, createSecureContext, createServer, type SecureContext, type Server } from "node:tls";
import { limiter, settleAll } from "../base/concurrency.ts";
import { AcmakeError, errno } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { type Binding, covers, formatAddress, wildcardFor } from "../base/listen.ts";
import { isLoopback } from "../base/sockets.ts";
import { DAY } from "../base/time.ts";
import { encodeKey, generateKey } from "../pki/keys.ts";
import { isIp } from "../pki/names.ts";
import { Extension, selfSigned } from "../pki/x509.ts";
import { leadHere, notOurs } from "./explain.ts";
import { Listeners } from "./listeners.ts";
import {
  type AddressTest,
  describeFault,
  inTime,
  isOwnAddress,
  PARALLEL_TESTS,
  testAddresses,
  toVerdict,
} from "./reach.ts";
import type { Answers, Challenge, FinalVerdict, Route, Solver, SolverContext } from "./solver.ts";

export function createTlsAlpnSolver({ now, report }: SolverContext): Solver {
  /** By SNI name. */
  const served = new Map<string, Answer>();
  const listeners = new Listeners(() => answerServer(served));
  const inTurn = limiter(PARALLEL_TESTS);

  /** Undefined if one of tls-alpn-ports is ours: a proxy may pass any address on to that. */
  async function holdPorts(
    { file, challenge: { tlsAlpnPorts } }: Route,
    tokens: string[],
  ): Promise<Binding | undefined> {
    const port443 = await listeners.hold(":443", tokens);
    const failures: AcmakeError[] = [];
    let hasOther = false;
    for (const port of tlsAlpnPorts) {
      const binding = await listeners.hold(port, tokens);
      hasOther ||= binding.bound.length > 0;
      for (const error of binding.failures)
        failures.push(error.with({ subject: file, message: `request.challenge.tls-alpn-ports: ${error.message}` }));
    }
    if (hasOther || port443.bound.length > 0) for (const error of failures) warn(report, error);
    if (hasOther) return undefined;
    const hint = `free port 443, or have its server pass ${PROTOCOL} connections to request.challenge.tls-alpn-ports`;
    const taken = port443.failures.map((error) => error.with({ hint }));
    return { bound: port443.bound, failures: taken.length > 0 ? [...failures, ...taken] : [] };
  }

  function answers(route: Route, challenges: Challenge[]): Answers {
    const tokens = challenges.map(({ token }) => token);
    let port443: Binding | undefined;
    let published: { challenge: Challenge; answer: Answer }[] = [];
    return {
      async publish() {
        port443 = await holdPorts(route, tokens);
        if (port443?.bound.length === 0) return;
        const key = await generateKey({ type: "ecdsa", curve: "nistp256" });
        published = await settleAll(
          challenges.map(async (challenge) => ({ challenge, answer: await makeAnswer(challenge, key, now()) })),
        );
        for (const { challenge, answer } of published) served.set(serverName(challenge.name), answer);
      },

      async test(signal) {
        const error = port443?.bound.length === 0 && port443.failures[0];
        if (error) return challenges.map(() => ({ status: "unavailable", error }));
        return settleAll(
          published.map(({ challenge, answer }) => inTurn(() => selfTest(challenge, answer.der, port443, signal))),
        );
      },

      async remove() {
        for (const { name } of challenges) served.delete(serverName(name));
        await listeners.release(tokens);
      },
    };
  }

  return { answers, close: () => listeners.close() };
}

/** It has no certificate of its own, so a handshake for any other name fails. */
function answerServer(answers: Map<string, Answer>): Server {
  return createServer(
    {
      ALPNProtocols: [PROTOCOL],
      SNICallback: (name, done) => done(null, answers.get(name.toLowerCase().replace(/\.$/, ""))?.context),
    },
    (socket) =>
      socket
        .on("error", () => {})
        .resume()
        .end(),
  );
}

const PROTOCOL = "acme-tls/1";
const ACME_IDENTIFIER = "1.3.6.1.5.5.7.1.31";

interface Answer {
  context: SecureContext;
  der: Buffer;
}

/** The certificate that RFC 8737 section 3 asks for. */
async function makeAnswer({ name, keyAuthorization }: Challenge, key: KeyObject, now: number): Promise<Answer> {
  const digest = createHash("sha256").update(keyAuthorization).digest();
  const octetString = new Uint8Array([0x04, digest.length, ...digest]);
  const extensions = [new Extension(ACME_IDENTIFIER, true, octetString)];
  const cert = await selfSigned(key, [name], { notBefore: now - DAY, notAfter: now + DAY, extensions });
  return { context: createSecureContext({ key: encodeKey(key), cert }), der: new X509Certificate(cert).raw };
}

/** SNI cannot carry an address, so the CA sends its reverse-DNS name (RFC 8738 section 6). */
export function serverName(name: string): string {
  if (!isIp(name)) return name;
  if (!name.includes(":")) return `${name.split(".").reverse().join(".")}.in-addr.arpa`;
  const digits = (groups: string): string => groups.replace(/([^:]+):?/g, (_, group) => group.padStart(4, "0"));
  const [head = "", tail = ""] = name.split("::").map(digits);
  return `${[...head.padEnd(32 - tail.length, "0"), ...tail].reverse().join(".")}.ip6.arpa`;
}

const PORT = 443;

/** Shakes hands as the CA will, and expects the certificate `der`. */
async function selfTest(
  challenge: Challenge,
  der: Buffer,
  port443: Binding | undefined,
  signal: AbortSignal,
): Promise<FinalVerdict> {
  const test = await testAddresses(challenge, signal, (address) => testAt(address, challenge, der, signal));
  const { failed, status } = test;
  const taken = port443 && (!failed || !mayArrive(port443, failed.address)) ? port443.failures[0] : undefined;
  // The CA need not try where another program has the port.
  if (taken && status !== "passed") return { status: "unavailable", error: taken };
  return toVerdict(test, failed && (taken?.with({ subject: challenge.name }) ?? failed.error));
}

/** Behind NAT, an address that is not this machine's may lead to any of its own in the same family. */
function mayArrive({ bound }: Binding, address: string): boolean {
  if (isOwnAddress(address)) return covers(bound, address);
  return bound.some(({ host = address }) => wildcardFor(host) === wildcardFor(address) && !isLoopback(host));
}

async function testAt(
  address: string,
  { name }: Challenge,
  der: Buffer,
  signal: AbortSignal,
): Promise<AddressTest & { error?: AcmakeError }> {
  const where = formatAddress({ host: address, port: PORT });
  const fail = (
    status: "wrong" | "unproven",
    message: string,
    advice: string,
  ): AddressTest & { error: AcmakeError } => {
    const facts = isOwnAddress(address)
      ? { hint: advice }
      : { details: [notOurs(address)], hint: leadHere(name, address, PORT) };
    const error = new AcmakeError("challenge", `tls-alpn-01 self-test ${message}`, { subject: name, ...facts });
    return { address, status, error };
  };
  const passOn = `have the server there pass ${PROTOCOL} connections to one of request.challenge.tls-alpn-ports`;
  try {
    const served = await inTime(signal, (limit) => handshake(address, name, limit));
    return served?.equals(der)
      ? { address, status: "passed" }
      : fail("wrong", `got another certificate from ${where}`, passOn);
  } catch (error) {
    signal.throwIfAborted();
    const reason = describeFault(error);
    const refused = errno(error)?.startsWith("ERR_SSL");
    if (refused) return fail("wrong", `was refused the handshake by ${where}: ${reason}`, passOn);
    const hint = `see that a server listens at ${where}, and that no firewall closes the port`;
    return fail("unproven", `could not connect to ${where}: ${reason}`, hint);
  }
}

async function handshake(host: string, name: string, signal: AbortSignal): Promise<Buffer | undefined> {
  const socket = connect({
    host,
    port: PORT,
    servername: serverName(name),
    ALPNProtocols: [PROTOCOL],
    rejectUnauthorized: false,
  });
  try {
    await once(socket, "secureConnect", { signal });
    return socket.alpnProtocol === PROTOCOL ? socket.getPeerX509Certificate()?.raw : undefined;
  } finally {
    socket.on("error", () => {}).destroy();
  }
}
