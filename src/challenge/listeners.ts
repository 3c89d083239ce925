import type { Server, Socket } from "node:net";
import { limiter } from "../base/concurrency.ts";
import { asError } from "../base/error.ts";
import {
  type Address,
  type Binding,
  bindEach,
  formatAddress,
  listen,
  parseAddress,
  wildcardFor,
} from "../base/listen.ts";

interface Listener {
  server: Server;
  sockets: Set<Socket>;
  /** The tokens that still need it. */
  holders: Set<string>;
}

/** Ports that parallel orders share. Each is open only while a challenge needs it: a web server may want it back. */
export class Listeners {
  readonly #createServer: (address: Address) => Server;
  readonly #open = new Map<string, Listener>();
  readonly #inTurn = limiter(1);

  constructor(createServer: (address: Address) => Server) {
    this.#createServer = createServer;
  }

  /** Listens wherever the port is free, until `tokens` are released. A bare port means both loopbacks, as in acmetool. */
  hold(port: string, tokens: string[]): Promise<Binding> {
    return this.#inTurn(async () => {
      try {
        const address = parseAddress(port);
        const hosts = port.includes(":") ? [address.host] : ["127.0.0.1", "::1"];
        const addresses = hosts.map((host) => ({ ...address, host }));
        return await bindEach(addresses, (part) => this.#hold(part, tokens));
      } catch (error) {
        return { bound: [], failures: [asError(error)] };
      }
    });
  }

  release(tokens: string[]): Promise<void> {
    return this.#closeIf(({ holders }) => {
      for (const token of tokens) holders.delete(token);
      return holders.size === 0;
    });
  }

  close(): Promise<void> {
    return this.#closeIf(() => true);
  }

  async #hold(address: Address, tokens: string[]): Promise<void> {
    const { host, port } = address;
    const covering = [host, undefined, host && wildcardFor(host)];
    const shared = covering.map((host) => this.#open.get(formatAddress({ host, port }))).find(Boolean);
    const { holders } = shared ?? (await this.#listen(address));
    for (const token of tokens) holders.add(token);
  }

  async #listen(address: Address): Promise<Listener> {
    const server = this.#createServer(address);
    const sockets = new Set<Socket>();
    server.on("connection", (socket) => {
      sockets.add(socket);
      socket.on("close", () => sockets.delete(socket));
    });
    // Anyone can connect, and must not use up the descriptors that the run needs.
    server.maxConnections = 512;
    await listen(server, address);
    // A connection that cannot be accepted is lost, but the port stays open.
    server.on("error", () => {});
    const listener = { server, sockets, holders: new Set<string>() };
    this.#open.set(formatAddress(address), listener);
    return listener;
  }

  #closeIf(unneeded: (listener: Listener) => boolean): Promise<void> {
    return this.#inTurn(async () => {
      for (const [key, listener] of this.#open) {
        if (!unneeded(listener)) continue;
        this.#open.delete(key);
        const closed = new Promise((resolve) => listener.server.close(resolve));
        for (const socket of listener.sockets) socket.destroy();
        await closed;
      }
    });
  }
}
