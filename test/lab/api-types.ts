import type { IncomingHttpHeaders } from "node:http";

export interface ApiRequest {
  method: string;
  path: string;
  query: URLSearchParams;
  headers: IncomingHttpHeaders;
  body: Record<string, string>;
}

/** A string is sent as it is, and anything else as JSON. */
export type ApiAnswer = [status: number, body: unknown, headers?: Record<string, string>];
