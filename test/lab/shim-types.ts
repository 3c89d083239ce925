import type { Readable } from "node:stream";

/** Pebble's paths, by their first part. */
export const ENDPOINTS = {
  dir: "directory",
  "nonce-plz": "newNonce",
  "sign-me-up": "newAccount",
  "my-account": "account",
  "order-plz": "newOrder",
  "my-order": "order",
  authZ: "authorization",
  chalZ: "challenge",
  "finalize-order": "finalize",
  certZ: "certificate",
  "revoke-cert": "revokeCert",
  "rollover-account-key": "keyChange",
  "draft-ietf-acme-ari-03": "renewalInfo",
} as const;

export type Kind = (typeof ENDPOINTS)[keyof typeof ENDPOINTS] | "other";

/** Decoded JSON, left untyped so that tests can reach into it. */
export type Json = ReturnType<typeof JSON.parse>;

export type Headers = Record<string, string | string[] | undefined>;

export interface ShimRequest {
  kind: Kind;
  method: string;
  url: string;
  headers: Headers;
  body: string;
  /** The JWS's protected header and payload. A POST-as-GET has the payload "". */
  header?: Json;
  payload?: Json;
  /** What the client was sent. Both are absent until then, and after a drop or a stall. */
  status?: number;
  reply?: ShimReply;
}

export interface ShimReply {
  status: number;
  headers: Headers;
  /** Text, a stream, or anything else to send as JSON. Pebble's JSON arrives decoded. */
  body: string | Readable | Json;
}

export type Question = Pick<ShimRequest, "kind" | "method" | "url" | "headers" | "body">;

/** Puts a request to Pebble. */
export type Ask = (question: Question) => Promise<ShimReply>;

/** "drop" resets the connection; "stall" leaves it open and silent. */
export type Outcome = ShimReply | "drop" | "stall";

/** Decides a request's fate. `forward` hands it to the older rules and then to Pebble. */
export type Action = (request: ShimRequest, forward: () => Promise<Outcome>, rule: Rule) => Outcome | Promise<Outcome>;

interface RuleOptions {
  when?: (request: ShimRequest) => unknown;
  /** Lets this many matching requests pass first. */
  skip?: number;
  /** Acts this many times; by default for ever. */
  times?: number;
}

export interface Rule {
  /** How often it has acted. */
  hits: number;
  remove(): void;
}

export interface Shim {
  directory: string;
  port: number;
  /** Adds a rule. The newest sees a request first and its reply last. */
  on(kinds: Kind | Kind[] | "*", action: Action, options?: RuleOptions): Rule;
  /** The requests so far, less those whose nonce was rejected, so that counts do not depend on Pebble's dice. */
  requests(kind?: Kind): ShimRequest[];
  /** Every request. */
  log: ShimRequest[];
  /** Closes the port, as a CA that is down, until `resume`. */
  stop(): Promise<void>;
  resume(): Promise<void>;
}
