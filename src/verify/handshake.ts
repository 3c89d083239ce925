// One connection to a server, to see its certificate. Nothing is trusted, and nothing but a goodbye is sent over TLS.
import { constants, type X509Certificate } from "node:crypto";
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { connect as connectTls, createSecureContext, type SecureContext, type TLSSocket } from "node:tls";
import { remember } from "../base/collections.ts";
import { unlessAborted } from "../base/concurrency.ts";
import { errno } from "../base/error.ts";
import { printable } from "../base/text.ts";
import { formatDuration, SECOND, withTimeout } from "../base/time.ts";
import { type CertificateFacts, certificateFacts } from "../pki/certificate.ts";
import { extensionValue } from "../pki/der.ts";
import type { KeyType } from "../pki/keys.ts";
import type { MailProtocol } from "../target/target.ts";
import type { Endpoint } from "./ports.ts";

export interface Question {
  /** For SNI. */
  servername?: string | undefined;
  /** Leaves a server that has an RSA and an ECDSA certificate no choice. */
  keyType?: KeyType | undefined;
}

export interface NoCertificate {
  /**
   * - `closed`: there is no TLS server.
   * - `refused`: it has no certificate to show for this question.
   * - `dropped` and `silent`: nothing was learnt.
   */
  failure: "closed" | "refused" | "dropped" | "silent";
  reason: string;
}

export type Answer = CertificateFacts | NoCertificate;

class Failure extends Error {
  readonly failure: NoCertificate["failure"];

  constructor(failure: NoCertificate["failure"], reason: string) {
    super(reason);
    this.failure = failure;
  }
}

const TIMEOUT = 5 * SECOND;
/** Postfix's postscreen holds its greeting back for six seconds. */
const STARTTLS_TIMEOUT = 10 * SECOND;
const GOODBYE_TIMEOUT = 2 * SECOND;
const LONGEST_REPLY = 16_384;

/** Throws only if `signal` aborts. */
export async function handshake(endpoint: Endpoint, question: Question, signal: AbortSignal): Promise<Answer> {
  const { host, port, mail, starttls } = endpoint;
  const timeout = starttls ? STARTTLS_TIMEOUT : TIMEOUT;
  const spoken = mail && starttls ? ` in ${DIALECTS[mail].name} with STARTTLS` : "";
  const silence = (): Error => new Failure("silent", `no answer${spoken} within ${formatDuration(timeout)}`);
  signal.throwIfAborted();
  const plain = connect({ host, port, noDelay: true }).on("error", () => {});
  let socket: Socket = plain;
  let goodbye: Goodbye | undefined;
  try {
    const certificate = await withTimeout(timeout, signal, silence, async (limit) => {
      await once(plain, "connect", { signal: limit });
      if (mail && starttls) {
        await unlessAborted(askForTls(plain, DIALECTS[mail]), limit).catch((error) => {
          if (error instanceof Failure && error.failure !== "silent") goodbye = { mail };
          throw error;
        });
      }
      const { servername, keyType } = question;
      const secureContext = contextFor(keyType);
      const secure = connectTls({ socket: plain, servername, secureContext, rejectUnauthorized: false });
      socket = secure;
      const seen = await unlessAborted(peerCertificate(secure), limit);
      goodbye = { mail, awaitGreeting: !starttls };
      return seen;
    });
    return factsOf(certificate);
  } catch (error) {
    signal.throwIfAborted();
    return describeFailure(error);
  } finally {
    if (goodbye)
      await withTimeout(GOODBYE_TIMEOUT, signal, silence, (limit) => leave(socket, goodbye, limit)).catch(() => {});
    socket.destroy();
    plain.destroy();
  }
}

const SIGNATURES: Record<KeyType, string> = {
  ecdsa: "ecdsa_secp256r1_sha256:ecdsa_secp384r1_sha384:ecdsa_secp521r1_sha512",
  rsa: "rsa_pss_rsae_sha256:rsa_pss_rsae_sha384:rsa_pkcs1_sha256:rsa_pkcs1_sha384",
};

const contexts = new Map<KeyType | undefined, SecureContext>();

/** However old a server's TLS is, its certificate counts. An empty `ca` saves loading the roots. */
function contextFor(keyType: KeyType | undefined): SecureContext {
  return remember(contexts, keyType, () =>
    createSecureContext({
      ca: [],
      sigalgs: keyType && SIGNATURES[keyType],
      minVersion: "TLSv1",
      ciphers: "DEFAULT:@SECLEVEL=0",
      secureOptions: constants.SSL_OP_LEGACY_SERVER_CONNECT,
    }),
  );
}

/**
 * Before TLS 1.3, a server that wants a client certificate breaks the handshake off after showing its own. The master
 * secret is logged between the two.
 */
function peerCertificate(socket: TLSSocket): Promise<X509Certificate> {
  return new Promise((resolve, reject) => {
    let seen: X509Certificate | undefined;
    const look = (): void => {
      seen ??= socket.getPeerX509Certificate();
    };
    const settle = (error: Error): void => (seen ? resolve(seen) : reject(error));
    socket
      .on("keylog", (line) => line.includes("CLIENT_RANDOM") && look())
      .on("secureConnect", () => {
        look();
        settle(new Failure("refused", "it shows no certificate"));
      })
      .on("error", settle)
      .on("close", () => settle(new Failure("dropped", DROPPED)));
  });
}

/** 1.3.6.1.5.5.7.1.31, which marks an answer to tls-alpn-01 (RFC 8737 section 3). */
const ACME_IDENTIFIER = "2b0601050507011f";

function factsOf(certificate: X509Certificate): Answer {
  if (extensionValue(certificate, ACME_IDENTIFIER).length > 0) {
    return { failure: "dropped", reason: "an ACME client is answering a tls-alpn-01 challenge there" };
  }
  const facts = certificateFacts(certificate);
  return Number.isNaN(facts.notAfter) ? { failure: "refused", reason: "its certificate has no valid date" } : facts;
}

const DROPPED = "the connection was dropped";

const FAILURES: Record<string, [NoCertificate["failure"], reason: string]> = {
  ECONNREFUSED: ["closed", "the port is closed"],
  EHOSTUNREACH: ["closed", "no route to the host"],
  ENETUNREACH: ["closed", "no route to the network"],
  EADDRNOTAVAIL: ["closed", "no route to the network"],
  EAFNOSUPPORT: ["closed", "no route to the network"],
  ECONNRESET: ["dropped", DROPPED],
  EPIPE: ["dropped", DROPPED],
  // A proxy that routes by SNI may pass only some names to something that speaks TLS.
  ERR_SSL_WRONG_VERSION_NUMBER: ["refused", "it does not speak TLS"],
  ERR_SSL_PACKET_LENGTH_TOO_LONG: ["refused", "it does not speak TLS"],
};

function describeFailure(error: unknown): NoCertificate {
  if (error instanceof Failure) return { failure: error.failure, reason: error.message };
  const code = errno(error) ?? "";
  const [failure, reason] =
    FAILURES[code] ??
    (code.startsWith("ERR_SSL")
      ? ["refused", `the handshake failed with ${code}`]
      : ["dropped", error instanceof Error ? error.message : code]);
  return { failure, reason };
}

/** A command, the line that ends the reply to it, and how that line begins if all is well. */
interface Exchange {
  send?(socket: Socket): string;
  last: RegExp;
  good: RegExp;
}

interface Dialect {
  name: string;
  greeting: Exchange;
  startTls: Exchange[];
  quit: Exchange;
}

const ANY_LINE = /^/;
const SMTP_LAST = /^(?!\d{3}-)/;
const IMAP_TAGGED = /^(?!\* )/;

/** RFC 3207, and RFC 2595 sections 3.1 and 4. */
const DIALECTS: Record<MailProtocol, Dialect> = {
  smtp: {
    name: "SMTP",
    greeting: { last: SMTP_LAST, good: /^220/ },
    startTls: [
      {
        send: ({ localAddress = "" }) => `EHLO [${localAddress.includes(":") ? "IPv6:" : ""}${localAddress}]`,
        last: SMTP_LAST,
        good: /^250/,
      },
      { send: () => "STARTTLS", last: SMTP_LAST, good: /^220/ },
    ],
    quit: { send: () => "QUIT", last: SMTP_LAST, good: ANY_LINE },
  },
  imap: {
    name: "IMAP",
    greeting: { last: ANY_LINE, good: /^\* OK/i },
    startTls: [{ send: () => "a STARTTLS", last: IMAP_TAGGED, good: /^a OK/i }],
    quit: { send: () => "b LOGOUT", last: IMAP_TAGGED, good: ANY_LINE },
  },
  pop3: {
    name: "POP3",
    greeting: { last: ANY_LINE, good: /^\+OK/ },
    startTls: [{ send: () => "STLS", last: ANY_LINE, good: /^\+OK/ }],
    quit: { send: () => "QUIT", last: ANY_LINE, good: ANY_LINE },
  },
};

/** How a mail server says that it is busy for now. */
const BUSY = /^(?:4\d\d|\* BYE|-ERR \[SYS\/TEMP])/;

async function askForTls(socket: Socket, { name, greeting, startTls }: Dialect): Promise<void> {
  for (const step of [greeting, ...startTls]) {
    const line = await exchange(socket, step);
    if (step.good.test(line)) continue;
    const what = step === greeting ? `it does not greet in ${name}` : "it does not start TLS";
    throw new Failure(BUSY.test(line) ? "dropped" : "closed", `${what}: ${printable(line.slice(0, 100))}`);
  }
}

/** Gives the last line of the reply. */
function exchange(socket: Socket, { send, last }: Exchange): Promise<string> {
  return new Promise((resolve, reject) => {
    let [unfinished, length] = ["", 0];
    const stop = (): void => void socket.pause().off("data", read).off("close", drop);
    const drop = (): void => reject(new Failure("dropped", DROPPED));
    const read = (chunk: Buffer): void => {
      const lines = (unfinished + chunk.toString("latin1")).split(/\r?\n/);
      unfinished = lines.pop() ?? "";
      length += chunk.length;
      const line = lines.find((each) => last.test(each));
      if (line === undefined && length <= LONGEST_REPLY) return;
      stop();
      if (line === undefined) reject(new Failure("closed", "its reply does not end"));
      else resolve(line);
    };
    if (socket.destroyed) return drop();
    socket.on("data", read).on("close", drop).resume();
    if (send) socket.write(`${send(socket)}\r\n`);
  });
}

interface Goodbye {
  mail: MailProtocol | undefined;
  awaitGreeting?: boolean;
}

/** A server logs a client that merely vanishes, or that speaks out of turn, and fail2ban reads those logs. */
async function leave(
  socket: Socket,
  { mail, awaitGreeting }: Goodbye = { mail: undefined },
  signal: AbortSignal,
): Promise<void> {
  if (mail && awaitGreeting) await unlessAborted(exchange(socket, DIALECTS[mail].greeting), signal);
  if (mail) await unlessAborted(exchange(socket, DIALECTS[mail].quit), signal);
  if (!socket.destroyed) await unlessAborted(new Promise<void>((resolve) => socket.end(resolve)), signal);
}
