import { once } from "node:events";
import { createServer } from "node:http";
import type { Server, Socket } from "node:net";
import { type Runtime, warn } from "../base/events.ts";
import { type Address, formatAddress, listenWhereFree } from "../base/listen.ts";
import { clamp, MINUTE, SECOND } from "../base/time.ts";
import { answer } from "./answer.ts";
import { prepareDirectory } from "./directory.ts";
import { dropPrivileges, type Identity, prepareReadiness, writePidFile } from "./service.ts";

interface RedirectorOptions extends Timeouts {
  address: Address;
  /** The directory of token files, and a group that may write to it. */
  path: string;
  challengeGid: number | undefined;
  statusCode: number;
  identity: Identity;
  pidFile: string | undefined;
  /** Called once it serves, without its privileges. */
  onReady(): void;
}

/** Serves until the runtime's signal aborts. */
export async function runRedirector(options: RedirectorOptions, { now, signal, report }: Runtime): Promise<void> {
  const { address, path, statusCode } = options;

  // Clients decide how often these faults happen, and must not be able to fill the log.
  let quietUntil = 0;
  const warnRarely = (error: unknown): void => {
    if (now() < quietUntil) return;
    quietUntil = now() + MINUTE;
    warn(report, error);
  };
  const settings = { path, statusCode, unreadable: warnRarely };
  const noTimeouts = { headersTimeout: 0, requestTimeout: 0, keepAliveTimeout: 0 };
  const create = (): Server => createServer(noTimeouts, (request, response) => answer(request, response, settings));

  const { servers, bound } = await listenWhereFree(address, create, report);
  const endConnections = limitConnections(servers, options);
  for (const server of servers) server.on("error", warnRarely);
  const tellSystemd = prepareReadiness(report);
  let removePidFile: (() => void) | undefined;
  try {
    // No I/O is awaited between binding and dropping privileges, so no request is served as root.
    try {
      prepareDirectory(path, options.challengeGid);
    } catch (error) {
      warn(report, error, path);
    }
    if (options.pidFile) removePidFile = writePidFile(options.pidFile);
    dropPrivileges(options.identity);

    await tellSystemd(true);
    report({
      type: "info",
      message: `listening on ${bound.map(formatAddress).join(" and ")}, with tokens from ${path}`,
    });
    options.onReady();
    if (!signal.aborted) await once(signal, "abort");
  } catch (error) {
    await tellSystemd(false);
    throw error;
  } finally {
    // Each reply is written at once, so no connection needs time to finish.
    for (const server of servers) server.close();
    endConnections();
    removePidFile?.();
  }
}

/** In milliseconds; 0 is no limit. */
interface Timeouts {
  /** For the head of the next request to arrive, counted from the last reply. */
  readTimeout: number;
  /** For the client to take its replies. */
  writeTimeout: number;
}

/** Bounds memory. The oldest connection gives way to a new one, so idle clients cannot shut the CA out. */
const MOST_CONNECTIONS = 1024;

/**
 * Ends connections that go too long without a reply, even if bytes trickle in. Node's own timeouts do not separate
 * reading from writing, so a periodic check takes their place. Returns a function that ends all connections.
 */
function limitConnections(servers: Server[], { readTimeout, writeTimeout }: Timeouts): () => void {
  const connections = new Map<Socket, { written: number; since: number }>();
  const end = (socket: Socket): void => {
    connections.delete(socket);
    socket.destroy();
  };

  const admit = (socket: Socket): void => {
    const [oldest] = connections.keys();
    if (oldest && connections.size >= MOST_CONNECTIONS) end(oldest);
    connections.set(socket, { written: 0, since: performance.now() });
    socket.on("close", () => connections.delete(socket));
  };
  for (const server of servers) server.on("connection", admit);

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
