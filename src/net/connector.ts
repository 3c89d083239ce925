import { once } from "node:events";
import { Socket } from "node:net";
import { setTimeout } from "node:timers/promises";
import type { SecureContext } from "node:tls";
import { buildConnector } from "undici";
import { asError } from "../base/error.ts";

/** Connects as undici does. But reading the roots takes as long as a round trip, so it does that during TCP's. */
export function connector(options: buildConnector.BuildOptions, trust: () => SecureContext): buildConnector.connector {
  const connectTcp = buildConnector(options);
  let built: buildConnector.connector | undefined;
  const startTls = (): buildConnector.connector => (built ??= buildConnector({ ...options, secureContext: trust() }));

  return (server, done) => {
    if (server.protocol !== "https:") return connectTcp(server, done);
    const socket: unknown = connectTcp({ ...server, protocol: "http:", port: server.port || "443" }, (error, tcp) => {
      if (error) return done(error, null);
      try {
        startTls()({ ...server, httpSocket: tcp }, done);
      } catch (thrown) {
        tcp.destroy();
        done(asError(thrown), null);
      }
    });
    if (!built && socket instanceof Socket) void readAhead(socket, trust);
  };
}

async function readAhead(socket: Socket, trust: () => SecureContext): Promise<void> {
  try {
    await once(socket, "connectionAttempt");
    // An address that cannot be reached fails at once, and the next should get its packet out first.
    await setTimeout(2);
    trust();
  } catch {
    // The connection reports its own faults, and those of the roots once it stands.
  }
}
