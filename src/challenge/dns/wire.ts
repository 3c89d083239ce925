// One DNS message there and back (RFC 1035 section 4.2).
import { createSocket, type SocketOptions } from "node:dgram";
import { connect, type Socket } from "node:net";
import { type Answer, decode, type Question, TRUNCATED_RESPONSE } from "dns-packet";
import { AcmakeError, errno } from "../../base/error.ts";
import { SECOND, withTimeout } from "../../base/time.ts";

export interface Server {
  /** An IP address. */
  address: string;
  port: number;
  /** Its hostname, where it has one. */
  name?: string;
  /** Why it is asked, where nobody chose it. */
  note?: string;
  tcpOnly?: boolean;
}

export interface Reply {
  /** NOERROR, NXDOMAIN, REFUSED and so on. */
  rcode: string;
  authoritative: boolean;
  /** The server looks names up for us. */
  recursive: boolean;
  answers: Answer[];
  authorities: Answer[];
  additionals: Answer[];
  bytes: Buffer;
}

/** By number, which is the low four bits of a message's flags. */
export const RCODES = "NOERROR FORMERR SERVFAIL NXDOMAIN NOTIMP REFUSED YXDOMAIN YXRRSET NXRRSET NOTAUTH NOTZONE".split(
  " ",
);
export const HEADER_SIZE = 12;

export const OPCODE_MASK = 0xf << 11;
export const OPCODE_UPDATE = 5 << 11;
const RESEND_AFTER = 0.7 * SECOND;
/** For each of UDP and TCP. */
const PATIENCE = 2.5 * SECOND;

/** DNS ignores the case of ASCII letters, and of no others (RFC 4343). */
export function foldCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => letter.toLowerCase());
}

/** "ns1.example.com (192.0.2.53)" */
export function describeServer({ address, port, name, note }: Server): string {
  const place = port === 53 ? address : `${address} port ${port}`;
  if (note) return `${place} (${note})`;
  return name ? `${name} (${place})` : place;
}

/** Sends over UDP, and over TCP if that brings no whole reply. */
export async function exchange(server: Server, request: Buffer, signal: AbortSignal): Promise<Reply> {
  const silence = (): Error => new Error("no reply");
  const over = (send: typeof overUdp): Promise<Reply | undefined> =>
    withTimeout(PATIENCE, signal, silence, (limited) => send(server, request, limited));
  try {
    const quick = server.tcpOnly ? undefined : await over(overUdp).catch(() => undefined);
    const reply = quick ?? (await over(overTcp));
    if (!reply) throw new Error("no usable reply");
    return reply;
  } catch (cause) {
    signal.throwIfAborted();
    const reason = errno(cause) ?? (cause instanceof Error ? cause.message : String(cause));
    throw new AcmakeError("unreachable", `cannot reach ${describeServer(server)}: ${reason}`, { retry: "soon", cause });
  }
}

/** Gives undefined for a truncated reply. */
function overUdp({ address, port }: Server, request: Buffer, signal: AbortSignal): Promise<Reply | undefined> {
  const family = address.includes(":") ? 6 : 4;
  // Node would take an address with a zone such as br_lan for a hostname, and lose the zone.
  const lookup: SocketOptions["lookup"] = (host, _options, done) => process.nextTick(done, null, host, family);
  const socket = createSocket({ type: `udp${family}`, lookup });
  let resending: NodeJS.Timeout | undefined;
  return new Promise<Reply | undefined>((resolve, reject) => {
    signal.addEventListener("abort", () => reject(signal.reason));
    socket.on("error", reject).on("message", (bytes) => {
      if (isTruncatedReply(request, bytes)) return resolve(undefined);
      // Anything else that arrives is a stray, and the real reply may still follow.
      const reply = readReply(request, bytes);
      if (reply) resolve(reply);
    });
    // A connected socket hears only this server, and learns at once that its port is closed.
    socket.on("connect", () => {
      const send = (): void => socket.send(request, (error) => error && reject(error));
      resending = setInterval(send, RESEND_AFTER);
      send();
    });
    socket.connect(port, address);
  }).finally(() => {
    clearInterval(resending);
    socket.close();
  });
}

function overTcp({ address, port }: Server, request: Buffer, signal: AbortSignal): Promise<Reply | undefined> {
  const socket = connect({ host: address, port, signal });
  return new Promise<Reply | undefined>((resolve, reject) => {
    socket.on("error", reject).on("close", () => resolve(undefined));
    onFrames(socket, (bytes) => resolve(readReply(request, bytes)));
    socket.write(frame(request));
  }).finally(() => socket.destroy());
}

/** Puts the length in front, as TCP needs. */
export function frame(bytes: Buffer): Buffer {
  return Buffer.concat([Buffer.of(bytes.length >> 8, bytes.length & 0xff), bytes]);
}

export function onFrames(socket: Socket, take: (message: Buffer) => void): void {
  let held = Buffer.alloc(0);
  socket.on("data", (chunk) => {
    held = Buffer.concat([held, chunk]);
    while (held.length >= 2 && held.length >= 2 + held.readUInt16BE()) {
      const end = 2 + held.readUInt16BE();
      take(held.subarray(2, end));
      held = held.subarray(end);
    }
  });
}

/** Looks only at the header, because the rest may be cut off anywhere. */
function isTruncatedReply(request: Buffer, bytes: Buffer): boolean {
  if (bytes.length < HEADER_SIZE || bytes.readUInt16BE() !== request.readUInt16BE()) return false;
  return (bytes.readUInt16BE(2) & TRUNCATED_RESPONSE) !== 0;
}

/** Gives undefined unless `bytes` is a well-formed reply to this very request (RFC 5452 section 9.1). */
function readReply(request: Buffer, bytes: Buffer): Reply | undefined {
  try {
    const asked = decode(request);
    const { id, flags = 0, flag_qr, flag_aa, flag_ra, questions = [], ...sections } = decode(bytes);
    // dns-packet reads a last record that is cut short without complaint.
    if (decode.bytes > bytes.length) return undefined;
    const rcode = RCODES[flags & 0xf] ?? `error ${flags & 0xf}`;
    const spell = (list: Question[] = []): string => list.map(({ name, type }) => `${foldCase(name)} ${type}`).join();
    // A server that turns a request away need not repeat it, nor need the reply to an update (RFC 2136 3.8).
    const bare = questions.length === 0 && rcode !== "NXDOMAIN" && (rcode !== "NOERROR" || isUpdate(request));
    if (!flag_qr || id !== asked.id || !(bare || spell(questions) === spell(asked.questions))) return undefined;
    const { answers = [], authorities = [], additionals = [] } = sections;
    return { rcode, authoritative: flag_aa, recursive: flag_ra, answers, authorities, additionals, bytes };
  } catch {
    return undefined;
  }
}

function isUpdate(request: Buffer): boolean {
  return (request.readUInt16BE(2) & OPCODE_MASK) === OPCODE_UPDATE;
}
