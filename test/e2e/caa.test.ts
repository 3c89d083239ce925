// Pebble does not check CAA, so these tests look at which challenge it was asked to validate.
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { createServer } from "node:net";
import { expect, test } from "vitest";
import { nsAddress, startBind } from "../lab/bind.ts";
import { cleanUp, createSite, listen, setMeta, startPebble, startShim } from "../lab/index.ts";
import { documentOf } from "../lab/json.ts";

const bind = await startBind({ example: ["ns1"] });
const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } });

const rfc2136 = { provider: "rfc2136", server: nsAddress(1), "key-file": bind.keyFile };
const issue = (value, tag = "issue") => `CAA 0 ${tag} "${value}"`;
const only = (methods) => issue(`ca.example; validationmethods=${methods}`);

/** Gives each NAME.example these records, and an address unless it has one or is an alias. */
function publish(names) {
  const commands = Object.entries(names).flatMap(([name, records]) =>
    [...records, ...(records.some((record) => /^(A|CNAME) /.test(record)) ? [] : ["A 127.0.0.1"])].map(
      (record) => `add ${name}.example 60 ${record}`,
    ),
  );
  return bind.update(...commands);
}

async function startCa(caaIdentities = ["other-name.example", "ca.example"]) {
  const shim = await startShim(pebble);
  setMeta(shim, { caaIdentities });
  return shim;
}

/** Has an order for NAME.example register an account, and gives its URL. */
async function register(site, name) {
  await publish({ [name]: [] });
  expect(await site.acmake(`want ${name}.example`)).toMatchObject({ status: 0 });
  return (await site.acmake("account-url")).stdout.trim();
}

/** The types of the challenges that were answered, for each NAME.example. */
function answered(shim) {
  const types = {};
  const authorizations = shim.requests("authorization").map(({ reply }) => reply.body);
  for (const { reply } of shim.requests("challenge")) {
    const { identifier } = authorizations.find(({ challenges }) =>
      challenges.some(({ url }) => url === reply.body.url),
    );
    const name = identifier.value.replace(/\.example$/, "");
    types[name] = [types[name], reply.body.type].filter(Boolean).join(" ");
  }
  return types;
}

/** Runs check. The result gives the findings of one kind about NAME.example, a line each. */
async function check(site) {
  const { targets } = documentOf("check", await site.acmake("check --json"));
  return (kind, name) =>
    targets
      .flatMap(({ findings }) => findings)
      .filter(({ check, subject }) => check === kind && subject === `${name}.example`)
      .map(({ status, message, details, hint }) => [status, message, ...details, hint].filter(Boolean).join(" | "));
}

test("each name is proved by a type that its CAA records allow, and check tries the same", async () => {
  const shim = await startCa();
  const site = createSite(shim, { challenge: { types: ["http-01", "tls-alpn-01", "dns-01"], dns: rfc2136 } });
  const account = await register(site, "first");
  await publish({
    free: [],
    dns: [only("dns-01"), issue("rival.example; validationmethods=http-01")],
    "a.b.dns": [],
    "own.dns": [only("ca-custom,tls-alpn-01")],
    alias: ["CNAME own.dns.example."],
    // The parents of the name that an alias leads to do not count.
    "alias-below": ["CNAME a.b.dns.example."],
    account: [
      issue(`ca.example; accounturi=${account}0; validationmethods=http-01`),
      issue(`ca.example; accounturi=${account}; validationmethods=dns-01`),
    ],
    malformed: [only("http-01;"), only("tls-alpn-01")],
    wild: [only("tls-alpn-01"), issue("ca.example; validationmethods=dns-01", "issuewild")],
  });
  const expected = {
    free: "http-01",
    dns: "dns-01",
    "a.b.dns": "dns-01",
    "own.dns": "tls-alpn-01",
    alias: "tls-alpn-01",
    "alias-below": "http-01",
    account: "dns-01",
    malformed: "tls-alpn-01",
    wild: "tls-alpn-01",
  };
  const names = Object.keys(expected);
  site.target(
    "all",
    names.map((name) => `${name}.example`),
  );

  const about = await check(site);
  expect(names.map((name) => about("route", name))).toEqual(names.map((name) => [`ok | ${expected[name]} works`]));
  expect(names.flatMap((name) => about("caa", name)).filter((line) => line.startsWith("failed"))).toEqual([]);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(answered(shim)).toEqual({ first: "http-01", ...expected });
});

test("the CA decides where CAA forbids it, or allows no type that works", async () => {
  await publish({
    rival: [issue("rival.example")],
    unset: [only("dns-01")],
    taken: [only("tls-alpn-01")],
    "no-hook": [only("dns-01")],
  });
  await listen(
    createServer((socket) => socket.on("error", () => {}).end("not TLS\n")),
    443,
  );
  const shim = await startCa();
  const site = createSite(shim);
  site.hook("reload", "exit 42");
  for (const name of ["rival", "taken", "no-hook"]) site.target(name, [`${name}.example`]);
  site.target("unset", ["unset.example"], { challenge: { types: ["http-01", "tls-alpn-01"] } });

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(0);
  expect(answered(shim)).toEqual({ rival: "http-01", unset: "http-01", taken: "http-01", "no-hook": "http-01" });
  expect(stderr).toMatch(/at rival\.example forbid .*; letting the CA try\n.*CAA 0 issue "rival\.example"/);
  expect(stderr).toMatch(/at unset\.example allow .* only by dns-01, not by http-01; letting the CA try/);
  expect(stderr).toMatch(/at taken\.example allow .* only by tls-alpn-01, not by http-01; letting the CA try/);
  const about = await check(site);
  expect(about("caa", "no-hook")).toEqual([expect.stringMatching(/^failed .* only by dns-01, not by http-01/)]);
});

test("after a failed validation, no second order uses a type that CAA rules out", async () => {
  // The CA finds a server that knows no token. Without a self-test, acmake learns that only from the CA.
  await listen(
    createServer((socket) => socket.on("error", () => {}).end("HTTP/1.0 404 No\r\n\r\n")),
    80,
  );
  await publish({ stuck: [only("http-01")], second: [only("http-01,dns-01")] });
  const shim = await startCa();
  const types = ["http-01", "tls-alpn-01", "dns-01"];
  const site = createSite(shim, { challenge: { types, dns: rfc2136, "http-self-test": false } });
  for (const name of ["stuck", "second"]) site.target(name, [`${name}.example`]);

  expect(await site.acmake("--batch")).toMatchObject({ status: 1 });
  expect(answered(shim)).toEqual({ stuck: "http-01", second: "http-01 dns-01" });
  expect(shim.requests("newOrder")).toHaveLength(3);
});

test("a name is looked up once, only where CAA could matter, and a silent resolver stops no order", async () => {
  const silent = createSocket("udp4");
  await once(silent.bind(5353, "127.0.0.1"), "listening");
  cleanUp(() => silent.close());
  await publish({ shared: [only("tls-alpn-01")], "*.shared": [] });
  const [shim, anonymous] = [await startCa(), await startCa([])];
  const site = createSite(shim);
  site.target("one", ["a.shared.example", "b.shared.example"]);
  site.target("two", ["c.shared.example"]);
  site.target("pinned", ["pinned.shared.example"], { challenge: { types: ["http-01"] } });
  site.target("anonymous", ["anon.shared.example"], {
    provider: anonymous.directory,
    account: { "agree-terms": true },
  });
  site.target("silent", ["silent.shared.example"], { challenge: { dns: { resolvers: ["127.0.0.1:5353"] } } });
  const before = bind.resolverQueries("CAA").length;

  const { status, stderr } = await site.acmake("--batch --xlog.severity=info");
  expect(status).toBe(0);
  expect(stderr).toMatch(/desired\/silent: cannot look up CAA records: no answer within 2/);
  expect(answered(shim)).toMatchObject({ "c.shared": "tls-alpn-01", "silent.shared": "http-01" });
  expect(bind.resolverQueries("CAA").slice(before).sort()).toEqual([
    "a.shared.example",
    "b.shared.example",
    "c.shared.example",
    "example",
    "shared.example",
  ]);
});

test("check names a faulty record, what is wrong with it and how to write it", async () => {
  const [shim, fallback] = [await startCa(), await startCa(["fallback.example"])];
  await publish({
    space: [only("http-01, dns-01")],
    beside: [issue("CA.example"), issue("ca.example")],
    ignored: [issue("ca.example; AccountURI=https://ca.example/1")],
    flagged: ['CAA 1 future "x"', issue("ca.example")],
    bound: [issue("ca.example; accounturi=https://ca.example/1; validationmethods=http-01")],
    cdn: [issue("rival.example")],
    www: ["CNAME cdn.example."],
    both: [only("http-01"), issue("fallback.example; validationmethods=tls-alpn-01")],
  });
  const site = createSite(shim);
  const newcomer = createSite(shim);
  newcomer.target("bound", ["bound.example"]);
  expect((await check(newcomer))("caa", "bound")).toEqual([expect.stringMatching(/^warning .* certain accounts/)]);
  const account = await register(site, "later");
  for (const name of ["space", "beside", "ignored", "flagged", "bound", "www"]) site.target(name, [`${name}.example`]);
  site.target("nowhere", ["nowhere.both.example"]);
  site.target("both", ["both.example"], { fallback: [{ provider: fallback.directory }] });

  const about = await check(site);
  const allowed = (name, { directory } = shim) => `ok | the CAA records at ${name}.example allow ${directory}`;
  expect(about("caa", "space")).toEqual([
    "failed | a CAA record at space.example has a space in validationmethods, so it allows nothing | " +
      `space.example. ${only("http-01, dns-01")} | write it as space.example. ${only("http-01,dns-01")}`,
  ]);
  expect(about("caa", "beside")).toEqual([allowed("beside"), expect.stringMatching(/^warning .* has capitals/)]);
  expect(about("caa", "ignored")).toEqual([
    allowed("ignored"),
    expect.stringMatching(/^warning .* AccountURI, which restricts nothing .* "ca.example; accounturi=https:/),
  ]);
  expect(about("caa", "flagged")).toEqual([expect.stringMatching(/^failed .* unknown critical tag future/)]);
  expect(about("caa", "bound")[0]).toContain(
    `add the record bound.example. ${issue(`ca.example; accounturi=${account}; validationmethods=http-01`)}`,
  );
  expect(about("route", "nowhere.both")[0]).toMatch(/^failed .* its CAA records rule out tls-alpn-01/);
  // No record can stand beside a CNAME.
  expect(about("caa", "www")[0]).toMatch(/^failed .* www\.example is an alias .* add the record cdn\.example\. CAA/);
  expect(about("caa", "both")).toEqual([allowed("both"), allowed("both", fallback)]);
});
