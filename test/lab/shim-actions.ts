// What a rule of the shim can do: shim.on("finalize", dropAfter, { times: 1 }).
import type { X509Certificate } from "node:crypto";
import { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { type Authority, type CertificateOptions, createAuthority, describeCertificate, parseChain } from "./pki.ts";
import type { Action, Headers, Json, Outcome, Rule, Shim, ShimReply, ShimRequest } from "./shim-types.ts";

const ERROR = "urn:ietf:params:acme:error:";

/** Answers instead of Pebble, with text or JSON. Header names are lower case. */
export function answer(status: number, body: Json = "", headers: Headers = {}): () => ShimReply {
  return () => ({ status, headers, body });
}

/** Answers with a problem document: problem(429, "rateLimited", { headers: { "retry-after": "60" } }). */
export function problem(
  status: number,
  type: string,
  { headers, ...fields }: { headers?: Headers; detail?: string; [field: string]: unknown } = {},
): () => ShimReply {
  const body = { type: ERROR + type, detail: `the shim says ${type}`, status, ...fields };
  return answer(status, body, { "content-type": "application/problem+json", ...headers });
}

/** Runs `callback`, then forwards. To hold a request, return a promise. */
export function before(callback: (request: ShimRequest) => unknown): Action {
  return async (request, forward) => {
    await callback(request);
    return forward();
  };
}

/**
 * Lets Pebble act, then has `decide` choose what the client gets. When Pebble rejects the nonce it has not acted, so
 * that reply passes untouched and does not count against `times`.
 */
export function after(decide: (reply: ShimReply, request: ShimRequest) => Outcome | Promise<Outcome>): Action {
  return async (request, forward, rule) => {
    const outcome = await forward();
    if (typeof outcome !== "string" && !isBadNonce(outcome)) return decide(outcome, request);
    rule.hits--;
    return outcome;
  };
}

/** Replaces the body of a successful reply: rewrite((order) => ({ ...order, status: "processing" })). */
export function rewrite(change: (body: Json, request: ShimRequest) => Json): Action {
  return after(async (reply, request) =>
    reply.status < 300 ? { ...reply, body: await change(reply.body, request) } : reply,
  );
}

/** Sets headers on the reply; `undefined` removes one. */
export function withHeaders(headers: Headers): Action {
  return after((reply) => ({ ...reply, headers: { ...reply.headers, ...headers } }));
}

/** Cuts the connection before Pebble hears of the request, or after it has acted. */
export const dropBefore: Action = () => "drop";
export const dropAfter: Action = after(() => "drop");

/** Never answers. */
export const stall: Action = () => "stall";

/** Starts a reply and never ends it: a space every 100 ms, or as much as the client will read. */
export const trickle: Action = () => endless(" ", 100);
export const flood: Action = () => endless(" ".repeat(65_536), 0);

function endless(chunk: string, pause: number): ShimReply {
  async function* chunks(): AsyncGenerator<string> {
    for (;;) yield await sleep(pause, chunk);
  }
  return { status: 200, headers: { "content-type": "application/json" }, body: Readable.from(chunks()) };
}

/** Kills the client while it waits for a reply, before Pebble hears of the request or after it has acted. */
export function killBefore(client: () => { stop(): Promise<unknown> }): () => Promise<Outcome> {
  return async () => {
    await client().stop();
    return "drop";
  };
}
export const killAfter = (client: () => { stop(): Promise<unknown> }): Action => after(killBefore(client));

export const isBadNonce = (reply?: ShimReply): boolean => reply?.body?.type === `${ERROR}badNonce`;

/** For `when`: requests that mention `name` in their identifiers, as a new order does. */
export function naming(name: string): (request: ShimRequest) => boolean {
  return ({ payload }) => payload?.identifiers?.some(({ value }: Json) => value === name) ?? false;
}

/** Adds to the directory's `meta`: setMeta(shim, { termsOfService: "https://ca.test/terms-2" }). */
export function setMeta(shim: Shim, meta: object): Rule {
  return shim.on(
    "directory",
    rewrite((directory) => ({ ...directory, meta: { ...directory.meta, ...meta } })),
  );
}

type Changes = Partial<CertificateOptions> | undefined;

/**
 * Hands out Pebble's certificates signed anew with `changes`: other dates, serial, extensions, names or key. Returning
 * nothing keeps Pebble's own, and only those can be revoked.
 */
export async function resign(
  shim: Shim,
  changes: (leaf: X509Certificate, request: ShimRequest) => Changes,
  authority?: Authority,
): Promise<Rule> {
  const signer = authority ?? (await createAuthority("Shim Root"));
  const chains = new Map<string, string>();
  const sign = async (chain: string, request: ShimRequest): Promise<string> => {
    const [leaf] = parseChain(chain);
    const changed = leaf && changes(leaf, request);
    if (!changed) return chain;
    return (await signer.issue({ ...describeCertificate(leaf), key: leaf.publicKey, ...changed })) + signer.root;
  };
  return shim.on(
    "certificate",
    rewrite(async (chain, request) => {
      if (!chains.has(request.url)) chains.set(request.url, await sign(chain, request));
      return chains.get(request.url);
    }),
  );
}
