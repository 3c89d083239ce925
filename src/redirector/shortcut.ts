// Most requests are one plain GET in one packet. Answering those straight from the socket takes half the time that
// node:http does. Whatever is in any way unusual goes to node:http, and its connection stays there.
import { type Server, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import { SECOND } from "../base/time.ts";
import { CHALLENGE_PATH } from "../target/target.ts";
import { httpsOrigin } from "./answer.ts";

const LONGEST = 4096;

/** One whole request in printable ASCII, with Host as its first field and nothing after its head. */
const PLAIN = /^(?:GET|HEAD) (\/[!-~]*) HTTP\/1\.1\r\nHost: ([!-~]+)\r\n((?:[\w-]+:[ -~]*\r\n)*)\r\n$/;

/** Fields that bear on where a request ends, on its connection or on its host. */
const UNUSUAL = /^(?:host|content-length|transfer-encoding|expect|upgrade|(?:proxy-)?connection(?!: keep-alive\r)):/im;

/** Returns the handler for a new connection. */
export function shortcutTo(http: Server, statusCode: number): (socket: Socket) => void {
  const statusLine = `HTTP/1.1 ${statusCode} ${STATUS_CODES[statusCode] ?? "unknown"}\r\n`;
  let [second, lastFields] = [0, ""];
  function reply(location: string): string {
    const now = Math.floor(Date.now() / SECOND);
    if (now !== second) {
      const date = new Date(now * SECOND).toUTCString();
      [second, lastFields] = [now, `Content-Length: 0\r\nDate: ${date}\r\nConnection: keep-alive\r\n\r\n`];
    }
    return `${statusLine}Location: ${location}\r\n${lastFields}`;
  }

  return (socket) => {
    const end = (): void => void socket.end();
    const take = (bytes: Buffer): void => {
      // node:http knows how to hold back a client that does not read its replies.
      const location = socket.writableLength === 0 && plainRedirect(bytes);
      if (location) return void socket.write(reply(location), "latin1");
      socket.off("data", take).off("end", end).pause().unshift(bytes);
      http.emit("connection", socket);
      socket.resume();
    };
    socket.on("data", take).on("end", end);
    socket.on("error", () => {});
  };
}

function plainRedirect(bytes: Buffer): string | undefined {
  const [, target, host, fields = ""] = (bytes.length <= LONGEST && PLAIN.exec(bytes.toString("latin1"))) || [];
  if (!target || !host || target.startsWith(CHALLENGE_PATH) || UNUSUAL.test(fields)) return undefined;
  const origin = httpsOrigin(host);
  return origin && origin + target;
}
