// What a CA would refuse: names that a wildcard covers, a profile that it lacks, and what is known of the named CAs.
import { createPrivateKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { startNamedCas } from "../lab/boulder.ts";
import * as lab from "../lab/index.ts";
import { sideBySide } from "../lab/many-cas.ts";
import { quickstart } from "../lab/quickstart.ts";

const dns = await lab.startDns();
const pebble = await lab.startPebble({ profiles: { classic: "90d", shortlived: "160h" } });
const QUIET = { status: 0, stdout: "", stderr: "" };
const failure = (pattern) => ({ status: 1, stderr: expect.stringMatching(pattern) });
const BY_DNS = { challenge: { types: ["dns-01"] } };
const ordered = (shim) => shim.requests("newOrder").map(({ payload }) => payload.identifiers.map(({ value }) => value));

test("a name that a wildcard covers is linked but not ordered, until the wildcard is unwanted", async () => {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, BY_DNS);
  site.dnsHook(dns);
  await site.seed([["*.old.test", "www.old.test"]]);
  const rest = ["*.a.test", "a.test", "x.y.a.test"];

  expect(await site.acmake(["--batch", "want", "www.a.test", ...rest])).toMatchObject(QUIET);
  expect(site.live("www.a.test").id).toBe(site.live("*.a.test").id);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(ordered(shim)).toEqual([rest]);

  expect(await site.acmake(["--batch", "unwant", "*.a.test"])).toMatchObject(QUIET);
  const { targets } = JSON.parse((await site.acmake("status --json")).stdout);
  expect(targets.map(({ state }) => state)).toEqual(["needs-renewing", "ok"]);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.live("www.a.test").names.toSorted()).toEqual(["a.test", "www.a.test", "x.y.a.test"]);
});

test.each([
  ["finalize", lab.killAfter, ["*.b.test", "www.b.test"], 1],
  ["authorization", lab.killBefore, ["*.b.test"], 2],
])("an order for both that a release left at the %s request costs no second certificate", async (...row) => {
  const [kind, kill, names, orders] = row;
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, BY_DNS);
  site.dnsHook(dns);
  site.target("b", ["*.b.test", "www.b.test"]);
  const issued = pebble.issued();
  const release = site.startRelease("--batch");
  shim.on(
    kind,
    kill(() => release),
    { times: 1 },
  );
  await release.done;

  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect(site.live("www.b.test").names.toSorted()).toEqual(names);
  expect([ordered(shim).length, pebble.issued() - issued]).toEqual([orders, 1]);
});

const profiles = (shim) => shim.requests("newOrder").map(({ payload }) => payload.profile);
const offer = (shim, ...names) => lab.setMeta(shim, { profiles: Object.fromEntries(names.map((name) => [name, ""])) });

test("preferred-profile counts at each order, and neither the key nor the CA's offer causes one", async () => {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, { "preferred-profile": "shortlived" });
  const force = () => site.acmake("--batch reconcile --force a.test");
  await site.seed(["a.test"]);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect((await site.acmake("status")).stdout).toContain("the profile shortlived is asked for at the next renewal");

  const lacking = offer(shim, "classic");
  expect(await force()).toMatchObject(QUIET);
  expect((await site.acmake("check")).stdout).toMatch(/does not offer the profile "shortlived", so its default/);
  lacking.remove();
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(profiles(shim)).toEqual([undefined]);

  expect(await force()).toMatchObject(QUIET);
  expect(site.live("a.test").notAfter < lab.moment("7d")).toBe(true);
  offer(shim, "classic");
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  site.configure({ profile: "shortlived" });
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(profiles(shim)).toEqual([undefined, "shortlived"]);
});

test("the default serves where a CA refuses the preferred profile that it offers, but not where it asks to wait", async () => {
  const when = ({ payload }) => payload.profile !== undefined;
  const refuse = (status, type, more) => (shim) => shim.on("newOrder", lab.problem(status, type, more), { when });
  const faults = {
    invalid: refuse(400, "invalidProfile"),
    closed: refuse(403, "unauthorized", { detail: "account ID 1 is not permitted to use certificate profile" }),
    late: (shim) =>
      shim.on("finalize", lab.problem(400, "invalidProfile"), { when: () => profiles(shim).at(-1) !== undefined }),
    limited: refuse(429, "rateLimited", { headers: { "retry-after": "3600" } }),
  };
  const { site, shim, run, each } = await sideBySide(pebble, faults);
  site.write("conf/target", { request: { "preferred-profile": "shortlived" } });
  await run("--batch reconcile");
  expect(each((key) => profiles(shim(key)))).toEqual({
    invalid: ["shortlived", undefined],
    closed: ["shortlived", undefined],
    late: ["shortlived", undefined],
    limited: ["shortlived"],
  });
  expect(site.list("live")).toEqual(["closed.test", "invalid.test", "late.test"]);
});

test.each(["shortlived", "unknown"])("an interrupted order is taken up, with %s preferred", async (profile) => {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, {
    "preferred-profile": profile,
    fallback: [{ provider: shim.directory, profile: "classic" }],
  });
  const first = site.start("--batch want a.test");
  shim.on(
    "finalize",
    lab.killAfter(() => first),
    { times: 1 },
  );
  await first.done;
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect([site.list("live"), ordered(shim).length]).toEqual([["a.test"], 1]);
});

async function caFindings(site, name) {
  const { status, stdout } = await site.acmake(`check --json ${name}`);
  const findings = JSON.parse(stdout).targets[0].findings.filter(({ check }) => check === "ca");
  return [status, ...findings.map(({ status, message, hint }) => `${status}: ${message} | ${hint}`)];
}

test("want and check say what Let's Encrypt is known to refuse, and reconcile asks it all the same", async () => {
  const shim = await startNamedCas(pebble);
  const site = lab.createSite(shim, { provider: "letsencrypt" });
  const from = lab.write(`${site.root}/names`, "a.test 127.0.0.1\nb.test\n");
  const wanted = await site.acmake(`--batch want --json --from ${from}`);
  expect(wanted).toMatchObject(failure(/desired\/a.test.*Let's Encrypt refuses IP addresses.*profile to shortlived/s));
  expect(JSON.parse(wanted.stdout)).toMatchObject({ targets: [{ state: "missing" }, { state: "ok" }], errors: [{}] });
  expect(ordered(shim)).toEqual([["b.test"]]);
  expect(await site.acmake("--batch want a.test --profile shortlived")).toMatchObject(QUIET);

  site.target("c.test", undefined, { key: { "ecdsa-curve": "p-521" }, "ocsp-must-staple": true });
  const requests = shim.requests().length;
  expect(await site.acmake("--batch want c.test")).toMatchObject(failure(/ecdsa-curve.*ocsp-must-staple/s));
  const warned = { status: 0, stderr: expect.stringMatching(/warning: desired\/c.test: request.key.ecdsa-curve/) };
  expect(await site.acmake("--batch want c.test --no-reconcile")).toMatchObject(warned);
  expect(shim.requests()).toHaveLength(requests);
  expect(await caFindings(site, "c.test")).toEqual([
    1,
    expect.stringMatching(/^failed: refuses .*nistp521.* request.key.ecdsa-curve to nistp256 or nistp384/),
    expect.stringMatching(/^failed: refuses .*Must-Staple.* remove request.ocsp-must-staple/),
  ]);
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(await site.acmake("--batch want c.test")).toMatchObject(warned);
});

test("a pinned key and an own CSR are judged, and a key that only takes after the old one is not", async () => {
  const site = lab.createSite(await startNamedCas(pebble), { provider: "letsencrypt" });
  const [key, csr] = [`${site.root}/key`, `${site.root}/csr`];
  await lab.run(`openssl ecparam -genkey -name secp521r1 -noout -out ${key}`);
  const extensions = "-addext subjectAltName=DNS:*.a.test,DNS:www.a.test -addext tlsfeature=status_request";
  await lab.run(`openssl req -new -key ${key} -subj / ${extensions} -out ${csr}`);
  const old = createPrivateKey(readFileSync(key));
  await site.seed(["old.test"], { key: old });
  site.target("pinned.test", undefined, { key: { id: lab.stateId(old) } });
  site.write("desired/csr", { request: { csr } });
  const from = lab.write(`${site.root}/names`, "old.test\npinned.test\nwww.a.test\n");
  const { stderr } = await site.acmake(`--batch want --no-reconcile --from ${from}`);
  expect(stderr.match(/desired.*/g)).toEqual([
    expect.stringMatching(/csr: request.csr: .* www.a.test beside a wildcard/),
    expect.stringMatching(/csr: request.csr: .*nistp521/),
    expect.stringMatching(/csr: request.csr: .*Must-Staple/),
    expect.stringMatching(/pinned.test: request.key.id: .*nistp521/),
  ]);
});

test("a binding and a contact address are needed until there is an account, and of a fallback only warned of", async () => {
  const shim = await startNamedCas(pebble);
  const demand = lab.setMeta(shim, { externalAccountRequired: true });
  const site = lab.createSite(shim, { provider: "google" });
  expect(await site.acmake("--batch want a.test")).toMatchObject(failure(/account.eab.*Google Cloud.*account.email/s));
  expect(shim.requests()).toEqual([]);
  site.target("b.test", undefined, {
    provider: pebble.directory,
    account: { "agree-terms": true },
    fallback: ["google"],
  });
  expect(await site.acmake("--batch want b.test")).toMatchObject({
    status: 0,
    stderr: expect.stringMatching(/warning: desired\/b.test: request.fallback.account.eab/),
  });
  site.write("conf/responses", { "acme-enter-email": "me@a.test" });
  expect(await caFindings(site, "a.test")).toEqual([1, expect.stringMatching(/^failed: needs an external account/)]);
  expect((await caFindings(site, "b.test")).slice(1)).toEqual([expect.stringMatching(/^warning: needs an external/)]);

  demand.remove();
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  site.write("conf/responses", "");
  expect(await site.acmake("--batch want c.test")).toMatchObject(QUIET);
});

test("a refusal by the CA itself names the setting to change", async () => {
  const shim = await startNamedCas(pebble);
  const site = lab.createSite(shim, { provider: "letsencrypt" });
  const refuse = (name, status, type, detail) =>
    shim.on("newOrder", lab.problem(status, type, { detail }), { when: lab.naming(name) });
  refuse("127.0.0.1", 400, "rejectedIdentifier", "Default profile does not permit IP address identifiers");
  refuse("closed.test", 403, "unauthorized", 'account ID 1 is not permitted to use certificate profile "classic"');
  const detail = "Accounts must have at least one contact.";
  shim.on("newAccount", lab.problem(400, "malformed", { detail }), { when: ({ url }) => url.includes("pki.goog") });
  const eab = { kid: "k", "key-file": lab.write(`${site.root}/eab`, "c2VjcmV0".repeat(6), 0o600) };
  site.target("127.0.0.1");
  site.target("closed.test", undefined, { profile: "classic" });
  site.target("google.test", undefined, { provider: "google", account: { "agree-terms": true, eab } });
  const { stderr } = await site.acmake("--batch");
  expect(stderr).toMatch(/IP address identifiers.*\n.*hint: set request.profile to shortlived/);
  expect(stderr).toMatch(/not permitted.*\n.*hint: .*request.profile/);
  expect(stderr).toMatch(/at least one contact.*\n.*hint: .*request.account.email/);
});

test("quickstart takes no empty address for a CA that needs one", async () => {
  const shim = await startNamedCas(pebble);
  const answers = { "acmetool-quickstart-choose-server": "google", "acme-enter-email": "" };
  const result = await quickstart(lab.createSite(), shim, answers);
  expect([result, shim.requests("newAccount")]).toMatchObject([failure(/this CA needs an address/), []]);
});
