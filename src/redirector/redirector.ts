import { once } from "node:events";
import { createServer } from "node:http";
import { type Runtime, warn } from "../base/events.ts";
import { type Address, formatAddress, listen } from "../base/listen.ts";
import { MINUTE } from "../base/time.ts";
import { answer } from "./answer.ts";
import { limitConnections, type Timeouts } from "./connections.ts";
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
  const complain = (error: unknown): void => {
    if (now() < quietUntil) return;
    quietUntil = now() + MINUTE;
    warn(report, error);
  };
  const settings = { path, statusCode, unreadable: complain };
  const noTimeouts = { headersTimeout: 0, requestTimeout: 0, keepAliveTimeout: 0 };
  const server = createServer(noTimeouts, (request, response) => answer(request, response, settings));
  const endConnections = limitConnections(server, options);

  await listen(server, address);
  server.on("error", complain);
  const tellSystemd = prepareReadiness(report);
  let removePidFile: (() => void) | undefined;
  try {
    // No request is taken between binding and dropping privileges, because nothing here waits.
    try {
      prepareDirectory(path, options.challengeGid);
    } catch (error) {
      warn(report, error, path);
    }
    if (options.pidFile) removePidFile = writePidFile(options.pidFile);
    dropPrivileges(options.identity);

    await tellSystemd(true);
    report({ type: "info", message: `listening on ${formatAddress(address)}, with tokens from ${path}` });
    options.onReady();
    if (!signal.aborted) await once(signal, "abort");
  } catch (error) {
    await tellSystemd(false);
    throw error;
  } finally {
    // Each reply is written at once, so no connection has work to finish.
    server.close();
    endConnections();
    removePidFile?.();
  }
}
