// The TXT record of dns-persist-01, as draft-ietf-acme-dns-persist-01 has it. No I/O.
// Where Boulder and Pebble differ it is read as the stricter does, so that neither would fail one that passes here.
import { formatTime } from "../../base/time.ts";
import { toName } from "../../pki/names.ts";

/** What a record must allow. */
export interface Permit {
  /** The CA's names. With none, any will do: the CA has not said what it is called. */
  issuers: string[];
  accountUrl: string;
  wildcard: boolean;
}

export type Reading =
  /** It is about another CA, or is no such record at all. */
  | { status: "foreign" }
  /** `fault` completes "the record…". */
  | { status: "faulty"; fault: string }
  | { status: "valid"; until: number | undefined };

/** Any printable ASCII but ";" (RFC 8659 section 4.2). */
export const isParameterValue = (text: string): boolean => /^[!-:<-~]*$/.test(text);

export function readRecord(text: string, { issuers, accountUrl, wildcard }: Permit, now: number): Reading {
  const faulty = (fault: string): Reading => ({ status: "faulty", fault });
  const [issuer = "", ...parts] = text.split(";").map((part) => part.replace(/^[ \t]+|[ \t]+$/g, ""));
  if (issuers.length > 0 ? !issuers.includes(issuer) : !toName(issuer)) {
    const meant = issuers.find((each) => text.toLowerCase().includes(each) && text.includes(accountUrl));
    if (!meant) return { status: "foreign" };
    return faulty(
      text.startsWith('"') ? "has the quotes as part of its value" : `does not begin with exactly "${meant};"`,
    );
  }

  const values = new Map<string, string>();
  for (const part of parts) {
    const [, written, value = ""] = /^([^=]+?)[ \t]*=[ \t]*(.*)$/s.exec(part) ?? [];
    if (!written) return faulty(part ? "has a part that is not TAG=VALUE" : 'has a ";" too many');
    const tag = written.toLowerCase();
    if (!isParameterValue(value)) return faulty(`has a space or an unusual character in ${tag}`);
    if (values.has(tag)) return faulty(`has ${tag} twice`);
    values.set(tag, value);
  }
  const [account, policy, seconds] = ["accounturi", "policy", "persistuntil"].map((tag) => values.get(tag));
  if (parts.length === 0)
    return faulty('ends after the CA\'s name, as when a zone file takes an unquoted ";" for a comment');
  if (account !== accountUrl) return faulty(account ? "is for another account" : "has no accounturi");
  if (wildcard && policy?.toLowerCase() !== "wildcard") return faulty("lacks policy=wildcard");
  if (seconds === undefined) return { status: "valid", until: undefined };
  if (!/^\+?\d{1,18}$/.test(seconds)) return faulty("has a persistUntil that is no number of seconds since 1970");
  const until = Number(seconds) * 1000;
  return until < now ? faulty(`ended at ${formatTime(until)}`) : { status: "valid", until };
}

export function recordValue({ issuers: [issuer = "THE-CA'S-DOMAIN"], accountUrl, wildcard }: Permit): string {
  return `${issuer}; accounturi=${accountUrl}${wildcard ? "; policy=wildcard" : ""}`;
}

/** As in a zone file, where one string holds 255 bytes at most and the CA joins several. */
export function zoneLine(name: string, value: string): string {
  const strings = (value.match(/.{1,255}/gs) ?? [""]).map((part) => `"${part.replace(/["\\]/g, "\\$&")}"`);
  return `${name}. IN TXT ${strings.join(" ")}`;
}
