// The name server of the `listen` provider. It faces the internet, so it takes any bytes and never throws.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { createServer, isIPv6, type Socket } from "node:net";
import {
  type Answer,
  AUTHORITATIVE_ANSWER,
  decode,
  encode,
  type Packet,
  RECURSION_DESIRED,
  TRUNCATED_RESPONSE,
} from "dns-packet";
import { remember } from "../../base/collections.ts";
import { limiter } from "../../base/concurrency.ts";
import type { AcmakeError } from "../../base/error.ts";
import { type Address, bindEach, bindError, formatAddress, listen } from "../../base/listen.ts";
import { ownAddresses } from "../../base/sockets.ts";
import { SECOND } from "../../base/time.ts";
import { recordsOf } from "./query.ts";
import { foldCase, frame, HEADER_SIZE, OPCODE_MASK, onFrames, RCODES } from "./wire.ts";

const MOST_CONNECTIONS = 256;
const CONNECTION_LIFE = 5 * SECOND;

/** The name server behind `listen`. All of a run's orders share it, and its ports are open only while it has values. */
export class NameServer {
  readonly #records = new Map<string, Set<string>>();
  /** For each address that is open, what closes it. */
  readonly #open = new Map<string, () => Promise<unknown>>();
  readonly #inTurn = limiter(1);

  /** Gives the errors for those of the host's addresses that could not be had, and throws if none could. */
  add({ host, port }: Address, name: string, value: string): Promise<AcmakeError[]> {
    return this.#inTurn(async () => {
      // Each address is bound by itself. A UDP socket on all of them may reply from another than was asked.
      const addresses = (host === undefined ? ownAddresses() : [host]).map((each) => ({ host: each, port }));
      const { bound, failures } = await bindEach(addresses, (address) => this.#bind(address));
      if (bound.length === 0) throw failures[0];
      remember(this.#records, name, () => new Set()).add(value);
      return failures;
    });
  }

  remove(name: string, value: string): Promise<void> {
    return this.#inTurn(async () => {
      const values = this.#records.get(name);
      if (values?.delete(value) && values.size === 0) this.#records.delete(name);
      if (this.#records.size === 0) await this.close();
    });
  }

  async close(): Promise<void> {
    const closers = [...this.#open.values()];
    this.#open.clear();
    await Promise.all(closers.map((close) => close()));
  }

  async #bind(address: Address): Promise<void> {
    const { host = "", port, ipv6Only } = address;
    if (this.#open.has(formatAddress(address))) return;
    const udp = createSocket({ type: isIPv6(host) ? "udp6" : "udp4", ipv6Only });
    const connections = new Set<Socket>();
    const tcp = createServer((socket) => {
      connections.add(socket.on("close", () => connections.delete(socket)));
      this.#serve(socket);
    });
    tcp.maxConnections = MOST_CONNECTIONS;
    udp.on("message", (query, peer) => {
      const reply = answer(query, this.#records, "udp");
      // A forged packet can come from port 0, and sending there throws.
      if (reply && peer.port > 0) udp.send(reply, peer.port, peer.address, ignore);
    });
    const close = (): Promise<unknown> => {
      for (const socket of connections) socket.destroy();
      return Promise.all([new Promise<void>((done) => udp.close(done)), new Promise((done) => tcp.close(done))]);
    };
    try {
      const bound = once(udp, "listening");
      udp.bind(port, host);
      await bound.catch((error) => Promise.reject(bindError(error, address)));
      await listen(tcp, address);
    } catch (error) {
      await close();
      throw error;
    }
    udp.on("error", ignore);
    tcp.on("error", ignore);
    this.#open.set(formatAddress(address), close);
  }

  #serve(socket: Socket): void {
    const timer = setTimeout(() => socket.destroy(), CONNECTION_LIFE);
    socket.on("error", ignore).on("close", () => clearTimeout(timer));
    onFrames(socket, (query) => {
      if (socket.destroyed) return;
      const reply = answer(query, this.#records, "tcp");
      // Replies must not pile up for a client that asks and never reads.
      if (!reply || socket.writableNeedDrain) socket.destroy();
      else socket.write(frame(reply));
    });
  }
}

/** One client's trouble is not the server's. */
function ignore(): void {}

/** The TXT values of each name, in lower case. */
type Records = ReadonlyMap<string, ReadonlySet<string>>;

const RESPONSE = 1 << 15;
const PLAIN_UDP_SIZE = 512;
/** With EDNS: the most that is not fragmented on any path. */
const LARGEST_UDP_SIZE = 1232;
const LARGEST_TCP_SIZE = 0xffff;
/** BADVERS, as the upper bits of an extended code (RFC 6891 section 6.1.3). */
const BAD_VERSION = 1;

/** The reply to `query`, or undefined for what is no query: two servers must not answer each other for ever. */
export function answer(query: Buffer, records: Records, transport: "udp" | "tcp"): Buffer | undefined {
  if (query.length < HEADER_SIZE || query.readUInt16BE(2) & RESPONSE) return undefined;
  const echoed = query.readUInt16BE(2) & (OPCODE_MASK | RECURSION_DESIRED);
  const reply = (rcode: string, { flags = 0, ...sections }: Packet = {}): Buffer =>
    encode({ type: "response", id: query.readUInt16BE(), flags: echoed | flags | RCODES.indexOf(rcode), ...sections });

  if (echoed & OPCODE_MASK) return reply("NOTIMP");
  const { questions = [], additionals: extras = [] } = readQuery(query) ?? {};
  const [question] = questions;
  if (!question) return reply("FORMERR");

  const [edns] = recordsOf(extras, "OPT");
  const extendedRcode = edns?.ednsVersion ? BAD_VERSION : 0;
  const ours = { udpPayloadSize: LARGEST_UDP_SIZE, extendedRcode, ednsVersion: 0, flags: 0, flag_do: false };
  const additionals: Answer[] = edns ? [{ type: "OPT", name: ".", options: [], ...ours }] : [];
  if (extendedRcode) return reply("NOERROR", { questions, additionals });

  const values = question.class === "IN" ? records.get(foldCase(question.name)) : undefined;
  if (!values || ["AXFR", "IXFR"].includes(question.type)) return reply("REFUSED", { questions, additionals });

  // The name goes back in the letter case it came in, which resolvers use against forgery.
  const { name, type } = question;
  const answers = type === "TXT" ? [...values].map((data): Answer => ({ type, name, ttl: 0, data })) : [];
  const whole = reply("NOERROR", { flags: AUTHORITATIVE_ANSWER, questions, answers, additionals });
  const udpSize = Math.max(PLAIN_UDP_SIZE, Math.min(edns?.udpPayloadSize ?? 0, LARGEST_UDP_SIZE));
  if (whole.length <= (transport === "tcp" ? LARGEST_TCP_SIZE : udpSize)) return whole;
  return reply("NOERROR", { flags: AUTHORITATIVE_ANSWER | TRUNCATED_RESPONSE, questions, additionals });
}

/** Gives undefined unless there is one question, and it can be repeated byte for byte. */
function readQuery(query: Buffer): Packet | undefined {
  try {
    const packet = decode(query);
    if (packet.questions?.length !== 1) return undefined;
    const repeated = encode({ questions: packet.questions }).subarray(HEADER_SIZE);
    return repeated.equals(query.subarray(HEADER_SIZE, HEADER_SIZE + repeated.length)) ? packet : undefined;
  } catch {
    return undefined;
  }
}
