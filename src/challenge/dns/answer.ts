// What the `listen` provider says to a query. It faces the internet, so it takes any bytes and never throws.
import {
  type Answer,
  AUTHORITATIVE_ANSWER,
  decode,
  encode,
  type Packet,
  RECURSION_DESIRED,
  TRUNCATED_RESPONSE,
} from "dns-packet";
import { recordsOf } from "./query.ts";
import { foldCase, HEADER_SIZE, OPCODE_MASK, RCODES } from "./wire.ts";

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
