import { AcmakeError, errno } from "../base/error.ts";
import type { ProxySetting } from "./proxy.ts";

const UNTRUSTED = "if this is a private CA, name its root certificate in request.ca-bundle or SSL_CERT_FILE";
const CLOCK = "check this machine's clock; if it is right, the fault is the server's";
const NETWORK = "check the URL and the firewall, and set HTTPS_PROXY if this machine needs a proxy";

const CERTIFICATE_HINTS: Record<string, string> = {
  CERT_HAS_EXPIRED: CLOCK,
  CERT_NOT_YET_VALID: CLOCK,
  ERR_TLS_CERT_ALTNAME_INVALID: "use the hostname that the server's certificate has",
};

/** Node names a failed verification after OpenSSL's X509_V_ERR constant. */
const BAD_CERTIFICATE = /CERT|^UNABLE_TO_|^INVALID_(CA|PURPOSE)$|^PATH_LENGTH_EXCEEDED$/;

const CAUSES: Record<string, string> = {
  ECONNREFUSED: "connection refused",
  ECONNRESET: "the connection was dropped",
  EPIPE: "the connection was dropped",
  UND_ERR_SOCKET: "the connection was dropped",
  ENOTFOUND: "no such host",
  EAI_AGAIN: "DNS is not answering",
  ENETUNREACH: "no route to host",
  EHOSTUNREACH: "no route to host",
  ETIMEDOUT: "the connection timed out",
  UND_ERR_CONNECT_TIMEOUT: "the connection timed out",
  ERR_SSL_WRONG_VERSION_NUMBER: "the server does not speak TLS",
  ERR_SSL_PACKET_LENGTH_TOO_LONG: "the server does not speak TLS",
};

/** Says why a request got no reply. */
export function explainFailure(thrown: unknown, url: URL, proxy: ProxySetting | undefined): AcmakeError {
  if (thrown instanceof AcmakeError) return thrown;
  const cause = rootCause(thrown);
  const code = errno(cause) ?? "";
  const reason = CAUSES[code] ?? (cause instanceof Error ? cause.message.trim() : String(cause));
  if (BAD_CERTIFICATE.test(code)) {
    const hint = CERTIFICATE_HINTS[code] ?? UNTRUSTED;
    return new AcmakeError("unreachable", `cannot trust ${route(url, proxy)}: ${reason}`, {
      hint,
      retry: "later",
      cause,
    });
  }
  if (code === "UND_ERR_INVALID_ARG") {
    const hint = "check that the settings and credentials for it hold no line break or other stray character";
    return new AcmakeError("bad-input", `cannot make a request to ${url.host}: ${reason}`, { hint, cause });
  }
  const proxyStatus = /^Proxy (?:response|Authentication Required) \((\d+)\)/.exec(reason)?.[1];
  const error = unreachable(url, proxy, proxyStatus ? `the proxy answered ${proxyStatus}` : reason);
  return error.with({ retry: proxyStatus === "403" || proxyStatus === "407" ? "later" : "soon", cause });
}

export function unreachable(url: URL, proxy: ProxySetting | undefined, reason: string): AcmakeError {
  const hint = proxy ? `check the address and password in ${proxy.variable}, or add the host to NO_PROXY` : NETWORK;
  return new AcmakeError("unreachable", `cannot reach ${route(url, proxy)}: ${reason}`, { hint, retry: "soon" });
}

function route(url: URL, proxy: ProxySetting | undefined): string {
  return proxy ? `${url.host} through the proxy ${proxy.url.host}` : url.host;
}

function rootCause(error: unknown): unknown {
  if (error instanceof AggregateError) return rootCause(error.errors[0]);
  return error instanceof Error && error.cause instanceof Error ? rootCause(error.cause) : error;
}
