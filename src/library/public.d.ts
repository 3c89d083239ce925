// All that `import … from "acmake"` gives. It is shipped as it stands, and index.ts is checked against it.
import type { KeyObject, X509Certificate } from "node:crypto";

/** Does what `acmake reconcile` does. It rejects only if it cannot begin or is aborted; other failures are `errors`. */
export function reconcile(options?: ReconcileOptions): Promise<ReconcileResult>;

/** Says what `reconcile` would do with the same options. It takes no lock, writes nothing and uses no network. */
export function plan(options?: PlanOptions): Promise<PlanResult>;

export interface PlanOptions {
  /** /var/lib/acme unless given. */
  stateDir?: string;
  /** The standard three unless given. */
  hookDirs?: string[];
  /** Files or hostnames. With none, every target. */
  targets?: string[];
  /** Renew `targets` now. */
  force?: boolean;
  /** Unless targets are named, those that failed wait out their back-off. */
  batch?: boolean;
  signal?: AbortSignal;
  onEvent?: (event: Event) => void;
}

export interface ReconcileOptions extends PlanOptions {
  jobs?: number;
  /** In milliseconds, as are the next two. */
  lockTimeout?: number;
  hookTimeout?: number;
  orderTimeout?: number;
}

/** Later releases may add types. `target` is a file such as desired/shop. */
export type Event =
  | {
      type: "debug" | "info" | "notice" | "warning";
      subject?: string;
      message: string;
      details?: string[];
      hint?: string;
    }
  | { type: "error"; error: AcmakeError }
  | { type: "queued"; targets: string[] }
  | { type: "progress"; target: string; step: string }
  | { type: "issued"; target: string; names: string[]; notAfter: number }
  | { type: "failed"; target: string }
  | { type: "done"; target: string }
  | { type: "linked"; links: string[] };

/** The document of `reconcile --json`. */
export interface ReconcileResult {
  targets: TargetReport[];
  /** The entries of live/ that moved. */
  changed: string[];
  errors: ErrorReport[];
}

/** The document of `plan --json`. */
export interface PlanResult {
  targets: (TargetReport & { actions: ("repair" | "placeholder" | "order" | "collect" | "link" | "install")[] })[];
  /** IDs of certificates that acmetool ordered and did not download. */
  uncollected: string[];
  /** IDs of certificates that are marked to be revoked. */
  revocations: string[];
  /** Entries of live/ for which a live-updated hook has yet to succeed. */
  notificationsOwed: string[];
  /** What would fail on this machine, whatever the CA says. */
  errors: ErrorReport[];
}

/** Times are in RFC 3339 form. */
export interface TargetReport {
  file: string;
  names: string[];
  state: "ok" | "needs-renewing" | "missing" | "expired" | "waiting" | "shadowed" | "invalid";
  reason: string;
  notes: string[];
  /** The entries of live/ that it owns. */
  links: string[];
  certificate: CertificateReport | null;
  /** The last look at its servers. */
  served: ServedReport | null;
  renewAt: string | null;
  retryAt: string | null;
  failures: number;
  error: ErrorReport | null;
}

export interface CertificateReport {
  id: string;
  names: string[];
  issuer: string;
  serial: string;
  notBefore: string;
  notAfter: string;
  keyId: string;
  keyType: "rsa" | "ecdsa" | null;
  /** The data of a "3 1 1" TLSA record. */
  keySha256: string;
  placeholder: boolean;
  revoked: boolean;
}

export interface ServedReport {
  at: string;
  /** False if some servers have yet to be asked. */
  complete: boolean;
  servers: ServerReport[];
}

export interface ServerReport {
  address: string;
  /** It is under `verify`, and was not merely found on this machine. */
  listed: boolean;
  state: "live" | "stale" | "other" | "unreachable";
  /** The name for which it is at fault. */
  name: string | null;
  /** What holds the port, for a server on this machine that is at fault. */
  program: string | null;
  /** The one that it presents. It has an `id` if it is in certs/. */
  certificate: { id: string | null; serial: string; notAfter: string } | null;
  /** Why it showed no certificate. */
  reason: string | null;
}

/** Later releases may add codes. */
export type ErrorCode =
  | "usage"
  | "bad-input"
  | "limit"
  | "system"
  | "damaged"
  | "locked"
  | "hook"
  | "challenge"
  | "validation"
  | "terms"
  | "unreachable"
  | "rate-limited"
  | "refused"
  | "bad-reply"
  | "timeout"
  | "unmet"
  | "not-served"
  | "interrupted"
  | "internal";

export interface ErrorReport {
  code: ErrorCode;
  subject: string | null;
  message: string;
  hint: string | null;
}

/** What the library rejects with, apart from an aborted signal's reason. */
export interface AcmakeError extends Error {
  readonly name: "AcmakeError";
  readonly code: ErrorCode;
  readonly subject: string | undefined;
  readonly details: string[];
  readonly hint: string | undefined;
  /** The CA asked not to be tried again before this time, in milliseconds since 1970. */
  readonly retryAt: number | undefined;
  readonly problem: Problem | undefined;
}

/** RFC 8555 section 6.7 */
export interface Problem {
  type?: string;
  detail?: string;
  subproblems?: Problem[];
}

/** An RFC 8555 client for one CA. It retries passing faults, stores nothing, and leaves polling to its caller. */
export const AcmeClient: new (options: { directoryUrl: string; caBundle?: string }) => AcmeClient;

export interface AcmeClient {
  directory(signal: AbortSignal): Promise<{ meta: { termsOfService?: string; profiles?: Record<string, string> } }>;
  /** Makes an account for the private key, or returns the one it has. */
  register(key: KeyObject, registration: Registration, signal: AbortSignal): Promise<AcmeAccount>;
  findAccount(key: KeyObject, signal: AbortSignal): Promise<AcmeAccount | undefined>;
  /** The answer to a challenge (RFC 8555 section 8.1). */
  keyAuthorization(key: KeyObject, token: string): Promise<string>;
  /** Closes its connections. */
  close(): Promise<void>;
}

export interface Registration {
  contact?: string[];
  termsOfServiceAgreed?: boolean;
  /** `key` is in base64url. */
  externalAccount?: { kid: string; key: string };
}

export interface AcmeAccount {
  readonly url: string;
  newOrder(request: { names: string[]; profile?: string }, signal: AbortSignal): Promise<Order>;
  order(url: string, signal: AbortSignal): Promise<Order>;
  authorization(url: string, signal: AbortSignal): Promise<Authorization>;
  answerChallenge(url: string, signal: AbortSignal): Promise<Challenge>;
  /** `csr` is in DER. */
  finalize(order: Order, csr: Uint8Array, signal: AbortSignal): Promise<Order>;
  download(url: string, signal: AbortSignal): Promise<{ chain: X509Certificate[] }>;
}

export interface Order {
  url: string;
  status: "pending" | "ready" | "processing" | "valid" | "invalid";
  authorizations: string[];
  finalize: string;
  certificate?: string;
  error?: Problem;
  /** When the CA would like to be asked again, in milliseconds since 1970. */
  retryAt?: number;
}

export interface Authorization {
  status: "pending" | "valid" | "invalid" | "deactivated" | "expired" | "revoked";
  /** Without "*.". */
  name: string;
  wildcard: boolean;
  challenges: Challenge[];
}

export interface Challenge {
  url: string;
  type: string;
  status: "pending" | "processing" | "valid" | "invalid";
  token?: string;
  error?: Problem;
}
