import type { X509Certificate } from "node:crypto";
import "@abraham/reflection";
import * as x509 from "@peculiar/x509";
import { type Certificate, describeCertificate, parseChain } from "./pki.ts";
import { answer, problem, rewrite } from "./shim-actions.ts";
import type { Json, Shim, ShimReply, ShimRequest } from "./shim-types.ts";
import { type Duration, moment } from "./time.ts";

interface Advice {
  /** Dates, or durations from now. */
  start: Date | Duration;
  end: Date | Duration;
  explanationURL?: string;
}

interface Ari {
  /** The Retry-After of its answers: six hours until changed. */
  retryAfter: string | undefined;
  /** Sets the window of one certificate, seeded ones included, or of all that have none of their own. */
  suggest(advice: Advice, certificate?: { x509: X509Certificate }): void;
}

/** A certificate's identifier in RFC 9773 section 4.1. */
export function ariId(certificate: X509Certificate): string {
  const issuer = new x509.X509Certificate(certificate.toString()).getExtension(x509.AuthorityKeyIdentifierExtension);
  const { serialNumber } = certificate;
  const serial = /^[89a-f]/i.test(serialNumber) ? `00${serialNumber}` : serialNumber;
  return [issuer?.keyId ?? "", serial].map((hex) => Buffer.from(hex, "hex").toString("base64url")).join(".");
}

/**
 * Adds renewal information (RFC 9773) for the certificates that have passed through the shim. Windows, and the checks
 * on `replaces`, follow Let's Encrypt.
 */
export function offerAri(shim: Shim): Ari {
  const suggested = new Map<string, object>();
  const ari: Ari = {
    retryAfter: "21600",
    suggest({ start, end, explanationURL }, certificate) {
      const suggestedWindow = { start: moment(start), end: moment(end) };
      suggested.set(certificate ? ariId(certificate.x509) : "*", { suggestedWindow, explanationURL });
    },
  };
  const unknown = problem(404, "malformed", { detail: "no such certificate" });

  shim.on(
    "directory",
    rewrite((directory, { url }) => ({ ...directory, renewalInfo: new URL("/renewal-info", url).href })),
  );
  shim.on("renewalInfo", ({ url }) => {
    const id = url.slice(url.lastIndexOf("/") + 1);
    const issued = findIssued(shim, id);
    const advice = suggested.get(id) ?? suggested.get("*") ?? (issued && usualAdvice(issued));
    return advice ? answer(200, advice, { "retry-after": ari.retryAfter })() : unknown();
  });
  shim.on(
    "newOrder",
    (request, forward) => {
      const issued = findIssued(shim, request.payload.replaces);
      if (issued) return refusal(shim, request, issued) ?? forward();
      return suggested.has(request.payload.replaces) ? forward() : unknown();
    },
    { when: ({ payload }) => payload.replaces !== undefined },
  );
  return ari;
}

type Issued = Certificate & { id: string; account: string };

const parsed = new WeakMap<ShimRequest, Issued>();

function findIssued(shim: Shim, id: string): Issued | undefined {
  for (const download of shim.requests("certificate")) {
    if (!parsed.has(download) && typeof download.reply?.body === "string") {
      const [leaf] = parseChain(download.reply.body);
      if (leaf) parsed.set(download, { ...describeCertificate(leaf), id: ariId(leaf), account: download.header.kid });
    }
    if (parsed.get(download)?.id === id) return parsed.get(download);
  }
  return undefined;
}

function usualAdvice({ notBefore, notAfter }: Certificate): object {
  const lifetime = notAfter.getTime() - notBefore.getTime();
  const middle = lifetime < 10 * 86_400_000 ? 1 / 2 : 2 / 3;
  const at = (share: number): Date => new Date(notBefore.getTime() + lifetime * share);
  return { suggestedWindow: { start: at(middle - 0.01), end: at(middle + 0.01) } };
}

function refusal(shim: Shim, { header, payload }: ShimRequest, issued: Issued): ShimReply | undefined {
  if (header.kid !== issued.account)
    return problem(403, "unauthorized", { detail: "not this account's certificate" })();
  const { x509: leaf, names } = issued;
  const covered = ({ type, value }: Json): unknown => (type === "ip" ? leaf.checkIP(value) : names.includes(value));
  if (!payload.identifiers.some(covered)) return problem(400, "malformed", { detail: "no identifier in common" })();

  const failed = shim.log.filter(({ reply }) => ["invalid", "deactivated"].includes(reply?.body?.status));
  const standing = ({ payload, status, reply }: ShimRequest): boolean =>
    payload.replaces === issued.id &&
    status === 201 &&
    !failed.some(({ url }) => url === reply?.headers.location || reply?.body.authorizations.includes(url));
  return shim.requests("newOrder").some(standing) ? problem(409, "alreadyReplaced")() : undefined;
}
