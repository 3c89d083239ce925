import type { Server, Socket } from "node:net";
import { clamp, SECOND } from "../base/time.ts";

/** In milliseconds; 0 is no limit. */
export interface Timeouts {
  /** For the head of the next request to arrive, counted from the last reply. */
  readTimeout: number;
  /** For the client to take its replies. */
  writeTimeout: number;
}

/** Bounds memory. The oldest connection gives way to a new one, so idle clients cannot shut the CA out. */
const MOST_CONNECTIONS = 1024;

/**
 * Ends connections that stall, however they trickle. Node's own timeouts would set a timer for each request; one
 * sweep that looks for new replies costs a request nothing. Returns a function that ends them all.
 */
export function limitConnections(server: Server, { readTimeout, writeTimeout }: Timeouts): () => void {
  const connections = new Map<Socket, { written: number; since: number }>();
  const end = (socket: Socket): void => {
    connections.delete(socket);
    socket.destroy();
  };

  server.on("connection", (socket) => {
    const [oldest] = connections.keys();
    if (oldest && connections.size >= MOST_CONNECTIONS) end(oldest);
    connections.set(socket, { written: 0, since: performance.now() });
    socket.on("close", () => connections.delete(socket));
  });

  const sweep = (): void => {
    const now = performance.now();
    for (const [socket, seen] of connections) {
      const limit = socket.writableLength > 0 ? writeTimeout : readTimeout;
      if (socket.bytesWritten !== seen.written) connections.set(socket, { written: socket.bytesWritten, since: now });
      else if (limit > 0 && now - seen.since > limit) end(socket);
    }
  };
  const shortest = Math.min(...[readTimeout, writeTimeout].filter(Boolean));
  const sweeper = setInterval(sweep, clamp(shortest / 4, 10, SECOND)).unref();
  return () => {
    clearInterval(sweeper);
    for (const socket of connections.keys()) end(socket);
  };
}
