import { expect, test } from "vitest";
import { parseTsigKey } from "../../src/challenge/dns/tsig.ts";

const SECRET = "ab//c+d0ZXN0LXNlY3JldC1mb3ItdHNpZw==";
const bind = `key "acme" {\n\talgorithm hmac-sha256;\n\tsecret "${SECRET}";\n};`;
const knot = `# hmac-sha256:acme:${SECRET}\nkey:\n  - id: acme\n    algorithm: hmac-sha256\n    secret: ${SECRET}`;

test.each([
  ["tsig-keygen's form", bind],
  ["keymgr's form", knot],
  ["one line", `key ACME. { secret "${SECRET}"; algorithm "HMAC-SHA256"; };`],
  ["comments", `# key "old" { };\n/* key "older" {\n}; */\n${bind.replace("{", "{ // algorithm hmac-md5;")}`],
  ["a secret in two parts", bind.replace("ZXN0", " ZXN0")],
  ["quotes in Knot's form", knot.replaceAll(/: (\S+)$/gm, ': "$1"')],
  ["knsupdate's form", `hmac-sha256:acme:${SECRET}`],
])("a key is read from %s", (_, text) => {
  const secret = Buffer.from(SECRET, "base64");
  expect(parseTsigKey(text, "/key")).toEqual({ name: "acme", algorithm: "hmac-sha256", hash: "sha256", secret });
});

test.each([
  [SECRET, "not a TSIG key in BIND's or Knot's form"],
  [`${bind}\n${bind}`, "holds 2 TSIG keys"],
  [bind.replace("hmac-sha256", SECRET), "the key's algorithm is missing or unknown"],
  [bind.replace("==", "!"), "the key's secret is missing or is not base64"],
  [bind.replace("acme", SECRET), "the key's name is not a domain name"],
])("a bad key file is named, and not quoted: %#", (text, message) => {
  expect(() => parseTsigKey(text, "/key")).toThrow(expect.objectContaining({ subject: "/key", message }));
});
