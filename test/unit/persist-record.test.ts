import { expect, test } from "vitest";
import { challengeName } from "../../src/challenge/dns/locate.ts";
import { readRecord, zoneLine } from "../../src/challenge/dns/persist-record.ts";

const permit = { issuers: ["ca.test", "other.test"], accountUrl: "https://ca.test/1", wildcard: true };
const GOOD = "ca.test; accounturi=https://ca.test/1; policy=wildcard";

test.each([
  [GOOD, "valid"],
  ["other.test;POLICY = Wildcard\t; AccountURI=https://ca.test/1;x=y;persistUntil=2", "valid"],
  [GOOD.replace("ca.test;", "third.test;").replace("//ca", "//third"), "foreign"],
  ["v=spf1 -all", "foreign"],
  [`"${GOOD}"`, "quotes as part of its value"],
  ["ca.test", "for a comment"],
  [`${GOOD};`, '";" too many'],
  [`${GOOD}; wildcard`, "not TAG=VALUE"],
  [`${GOOD}; Policy=wildcard`, "policy twice"],
  [GOOD.replace("; policy", " policy"), "a space or an unusual character in accounturi"],
  ["ca.test; policy=wildcard", "no accounturi"],
  [`${GOOD}; persistUntil=2030-01-01`, "no number of seconds"],
  [`${GOOD}; persistUntil=0`, "ended at"],
])("%s: %s", (text, expected) => {
  const { status, fault = status } = readRecord(text, permit, 1000);
  expect(fault).toContain(expected);
});

test("a zone-file line escapes its value, and splits one that is too long for a string", () => {
  expect(zoneLine("a.test", `"\\${"x".repeat(254)}`)).toBe(`a.test. IN TXT "\\"\\\\${"x".repeat(253)}" "x"`);
});

test("the label of dns-account-01 is that of the draft's example", () => {
  const challenge = {
    type: "dns-account-01",
    name: "a.test",
    accountUrl: "https://example.com/acme/acct/ExampleAccount",
  };
  expect(challengeName(challenge)).toBe("_ujmmovf2vn55tgye._acme-challenge.a.test");
});
