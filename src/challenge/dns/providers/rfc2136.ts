// Dynamic updates (RFC 2136), signed with TSIG.
import { randomInt } from "node:crypto";
import { encode } from "dns-packet";
import { AcmakeError } from "../../../base/error.ts";
import { apexIn } from "../locate.ts";
import { type Provider, type ProviderContext, type SettingsOf, TTL, type TxtRecord } from "../provider.ts";
import { findServers, suffixes } from "../query.ts";
import { parseTsigKey, type Signature, sign, verify } from "../tsig.ts";
import { describeServer, exchange, OPCODE_UPDATE, type Reply, type Server } from "../wire.ts";

const CLASS_NONE = 254;

export function rfc2136(settings: SettingsOf<"rfc2136">, { secret, now }: ProviderContext): Provider {
  const keyFile = settings["key-file"];
  const key = parseTsigKey(secret(keyFile, "key-file"), keyFile);
  const checkZone = "correct request.challenge.dns.server, or set request.challenge.dns.zone";

  /** Tries the server's addresses one after another: an update must not be under way twice. */
  async function send(
    message: Buffer,
    signal: AbortSignal,
  ): Promise<{ server: Server; reply: Reply; signature: Signature }> {
    let failure: unknown;
    for (const server of await findServers(settings.server)) {
      try {
        const signed = sign(message, key, now());
        const reply = await exchange(server, signed.bytes, signal);
        return { server, reply, signature: verify(reply, key, signed) };
      } catch (error) {
        if (!(error instanceof AcmakeError) || signal.aborted) throw error;
        failure ??= error.with({ hint: "check request.challenge.dns.server, and that port 53 is open to this host" });
      }
    }
    throw failure;
  }

  /** The server is asked with the key, which may select one of its views. */
  async function zoneOf({ name, zone }: TxtRecord, signal: AbortSignal): Promise<string> {
    if (settings.zone) {
      if (suffixes(name).includes(settings.zone)) return settings.zone;
      const hint = "correct request.challenge.dns.zone, or leave it out";
      throw new AcmakeError("bad-input", `${name} is not in the zone ${settings.zone}`, { hint });
    }
    const query = encode({ id: randomInt(0x10000), questions: [{ name, type: "SOA" }] });
    const { server, reply, signature } = await send(query, signal);
    if (signature.startsWith("BAD")) throw refusal(server, reply.rcode, signature, name);
    const found = (reply.authoritative ? apexIn(reply, name) : undefined) ?? zone?.name;
    if (found) return found;
    throw new AcmakeError("challenge", `${describeServer(server)} has no zone for ${name}`, { hint: checkZone });
  }

  async function update(record: TxtRecord, action: "add" | "remove", signal: AbortSignal): Promise<void> {
    const { name, value } = record;
    const zone = await zoneOf(record, signal);
    const message = encode({
      id: randomInt(0x10000),
      flags: OPCODE_UPDATE,
      questions: [{ name: zone, type: "SOA" }],
      authorities: [{ name, type: "TXT", ttl: action === "add" ? TTL : 0, data: value }],
    });
    // Class NONE deletes one value (section 2.5.4). dns-packet cannot write it, so it goes in before the TTL and lengths.
    if (action === "remove") message.writeUInt16BE(CLASS_NONE, message.length - value.length - 9);
    const { server, reply, signature } = await send(message, signal);
    if (reply.rcode !== "NOERROR" || signature !== "good") throw refusal(server, reply.rcode, signature, name, zone);
  }

  function refusal(server: Server, rcode: string, signature: Signature, name: string, zone?: string): AcmakeError {
    const sameKey = `make ${keyFile} the same as the key in the server's configuration`;
    const faults: Record<string, [string, string]> = {
      BADKEY: [`does not know the key ${key.name}, or not with ${key.algorithm}`, sameKey],
      BADSIG: [`has another secret for the key ${key.name}`, sameKey],
      BADTIME: ["has a clock that is over 5 minutes from this host's", "set both clocks right"],
      NOERROR: [`sent a reply that is not signed with the key ${key.name}`, "check what answers at that address"],
      REFUSED: [`refused to update ${name}`, `let the key ${key.name} change that TXT record (update-policy, or acl)`],
      NOTAUTH: [`does not have the zone ${zone}`, checkZone],
      NOTZONE: [`does not have ${name} in the zone ${zone}`, checkZone],
    };
    const code = signature in faults ? signature : rcode;
    const [fault, hint] = faults[code] ?? [
      `failed to update ${name}`,
      "see the server's log; it must be the zone's primary",
    ];
    const suffix = code === "NOERROR" ? "" : ` (${code})`;
    return new AcmakeError("refused", `${describeServer(server)} ${fault}${suffix}`, { hint });
  }

  return {
    capacity: Number.POSITIVE_INFINITY,
    add: (record, signal) => update(record, "add", signal),
    remove: (record, signal) => update(record, "remove", signal),
  };
}
