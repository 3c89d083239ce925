import { createSocket } from "node:dgram";
import { once } from "node:events";
import { decode, encode } from "dns-packet";
import { expect, onTestFinished, test } from "vitest";
import { txtValues } from "../../src/challenge/dns/query.ts";
import { exchange } from "../../src/challenge/dns/wire.ts";

const request = encode({ id: 7, questions: [{ name: "a.test", type: "TXT" }] });

function reply(data, { id = 7, name = "a.test", type = "response" } = {}) {
  return encode({ type, id, questions: [{ name, type: "TXT" }], answers: [{ name, type: "TXT", data }] });
}

/** Sends the request to a server that replies with whatever packets `script` gives. */
async function valuesFrom(script) {
  const socket = createSocket("udp4");
  socket.on("message", (bytes, peer) => {
    for (const packet of script(decode(bytes))) socket.send(packet, peer.port, peer.address);
  });
  await once(socket.bind(0, "127.0.0.1"), "listening");
  onTestFinished(() => void socket.close());
  return txtValues(await exchange(socket.address(), request, new AbortController().signal));
}

test("stray packets are passed over for the reply to the question, in whatever letter case", async () => {
  const strays = [
    Buffer.from("junk"),
    reply("other id", { id: 8 }),
    reply("other name", { name: "b.test" }),
    reply("no response", { type: "query" }),
    reply("cut short").subarray(0, -4),
  ];
  expect(await valuesFrom(() => [...strays, reply(["the ", "one"], { name: "A.Test" })])).toEqual(["the one"]);
});

test("a lost datagram is sent again", async () => {
  let heard = 0;
  expect(await valuesFrom(() => (++heard > 1 ? [reply("at last")] : []))).toEqual(["at last"]);
});
