export interface HttpRequest {
  method: "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
  url: string;
  headers?: Record<string, string>;
  body?: string;
  signal: AbortSignal;
  /** The largest reply, in bytes: 4 MiB unless given. */
  limit?: number;
  /** The longest wait for the whole reply: 30 seconds unless given. */
  timeout?: number | undefined;
  /** No error may show any part of the URL, not even its host, or of one that it redirects to. */
  secretUrl?: boolean;
}

export interface HttpReply {
  status: number;
  /** Names are in lower case, and repeated headers are joined with commas. */
  headers: Record<string, string | undefined>;
  body: Buffer;
}

/** HTTP to CAs, DNS APIs and webhooks. It does not retry; a failure to get a whole reply is an `unreachable` error. */
export interface Transport {
  send(request: HttpRequest): Promise<HttpReply>;
  close(): Promise<void>;
}

/** Opens a connection pool that also trusts the roots in the file `caBundle`. */
export type OpenTransport = (caBundle?: string) => Transport;
