import { createSocket } from "node:dgram";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { AUTHORITATIVE_ANSWER, type DecodedPacket, decode, encode } from "dns-packet";
import { nsAddress } from "./bind.ts";
import { listen } from "./net.ts";
import { cleanUp } from "./scope.ts";

export const NXDOMAIN = 3;
export const REFUSED = 5;

/** An authoritative reply with no records, and these further flags: an error code, or TRUNCATED_RESPONSE. */
export function emptyReply({ id, questions }: DecodedPacket, flags: number): Buffer {
  return encode({ type: "response", id, questions, flags: AUTHORITATIVE_ANSWER | flags });
}

/** A name server in front of the primary. Over UDP, `alter` sees each query and the primary's reply, and picks its own. */
export async function startUdpRelay(
  address: string,
  alter: (query: DecodedPacket, reply: Buffer) => Buffer,
): Promise<void> {
  const server = createSocket("udp4");
  const uplinks = new Set([server]);
  server.on("message", (query, peer) => {
    const uplink = createSocket("udp4");
    uplinks.add(uplink);
    uplink.once("message", (reply) => server.send(alter(decode(query), reply), peer.port, peer.address));
    uplink.send(query, 53, nsAddress(1));
  });
  await once(server.bind(53, address), "listening");
  cleanUp(() => Promise.all([...uplinks].map((socket) => once(socket.close(), "close"))));
}

/** The primary, over TCP alone. */
export async function startTcpRelay(address: string): Promise<void> {
  const server = createServer((socket) => {
    const uplink = connect(53, nsAddress(1)).on("error", () => {});
    socket
      .on("close", () => uplink.destroy())
      .pipe(uplink)
      .pipe(socket);
  });
  await listen(server, 53, address);
}
