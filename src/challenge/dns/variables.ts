// What hooks and scripts learn from their environment, as their arguments were fixed before dns-account-01.
import type { TxtRecord } from "./provider.ts";

export function recordVariables({ challenge, name }: TxtRecord): Record<string, string> {
  return { ACME_CHALLENGE_TYPE: challenge.type, ACME_DNS_RECORD: name };
}

/** For a program that is given only the hostname, and whose record has not appeared. */
export function labelHint({ challenge }: TxtRecord): string | undefined {
  if (challenge.type !== "dns-account-01") return undefined;
  return "for dns-account-01 it must publish at $ACME_DNS_RECORD, and not at _acme-challenge.HOSTNAME";
}
