import { expect, test } from "vitest";
import { objections } from "../../src/target/objections.ts";
import { parseDefaults, parseTarget } from "../../src/target/parse.ts";

async function parse(request, names = ["a.test"], conf = {}) {
  const { defaults } = await parseDefaults({ target: JSON.stringify({ request: conf }) });
  return (await parseTarget("desired/a", JSON.stringify({ names, request }), defaults)).target;
}

const hosts = (length) => Array.from({ length }, (_, n) => `h${n}.a.test`);
const IP = ["192.0.2.1"];
const rsa = (size) => ({ key: { type: "rsa", size } });

test.each([
  ["100 names", {}, hosts(100), {}, []],
  ["101 names", {}, hosts(101), {}, [/more than 100 names/]],
  ["101 names, of which a wildcard covers 100", {}, ["*.a.test", ...hosts(100)], {}, []],
  ["25 names for tlsserver", { profile: "tlsserver" }, hosts(25), {}, []],
  [
    "26 names for tlsserver",
    { profile: "tlsserver" },
    hosts(26),
    {},
    [/more than 25 names with the profile tlsserver/],
  ],
  ["26 names, as the default serves", { "preferred-profile": "tlsserver" }, hosts(26), {}, []],
  ["an address", { provider: "letsencrypt-staging" }, IP, {}, [/IP addresses/]],
  ["an address for tlsserver", { profile: "tlsserver" }, IP, {}, [/IP addresses/]],
  ["an address with shortlived preferred", { "preferred-profile": "shortlived" }, IP, {}, []],
  ["an address and 25 names", { "preferred-profile": "shortlived" }, [...IP, ...hosts(25)], {}, [/more than 25/]],
  ["an address for a profile that is newer than the table", { profile: "constructor" }, IP, {}, []],
  ["an address at ZeroSSL", { provider: "zerossl" }, IP, {}, [/IP addresses/]],
  ["RSA 3072", {}, hosts(1), rsa(3072), []],
  ["RSA 2560", {}, hosts(1), rsa(2560), [/RSA keys of 2560 bits/]],
  ["a key that is neither RSA nor ECDSA", {}, hosts(1), { key: "other" }, [/this kind of key/]],
  ["anything at another CA", { provider: "https://ca.test/" }, [...IP, ...hosts(200)], rsa(2560), []],
])("%s", async (_, request, names, facts, expected) => {
  const target = await parse(request, names);
  const found = objections(target, target.issuers[0], { mustStaple: false, ...facts });
  expect(found.map(({ message }) => message)).toEqual(expected.map((pattern) => expect.stringMatching(pattern)));
});

test("a preferred profile that the directory lacks cannot carry an address", async () => {
  const target = await parse({ "preferred-profile": "shortlived" }, IP);
  const found = objections(target, target.issuers[0], { mustStaple: false }, { profiles: { classic: "" } });
  expect(found).toMatchObject([{ harmless: true }, { message: expect.stringContaining("IP addresses") }]);
});

test("preferred-profile is inherited as profile is, and gives way to it", async () => {
  const conf = { provider: "letsencrypt", "preferred-profile": "short" };
  const asked = async (request) =>
    (await parse(request, undefined, conf)).issuers.map(({ profile, preferredProfile }) => [profile, preferredProfile]);
  expect(await asked({ fallback: ["google", { provider: "zerossl", "preferred-profile": "own" }] })).toEqual([
    [undefined, "short"],
    [undefined, undefined],
    [undefined, "own"],
  ]);
  expect(await asked({ profile: "long" })).toEqual([["long", undefined]]);
  expect(await asked({ provider: "google" })).toEqual([[undefined, undefined]]);
  expect(await asked({ "preferred-profile": "" })).toEqual([[undefined, undefined]]);
});
