// Let's Encrypt counts a name's failed validations. Pebble stands behind its host name.
import { expect, test } from "vitest";
import { startNamedCas } from "../lab/boulder.ts";
import * as lab from "../lab/index.ts";

const dns = await lab.startDns();
const pebble = await lab.startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } });

test("a failing name costs one failed validation in a run, and the next run tries another type", async () => {
  const shim = await startNamedCas(await lab.startPebble({ httpPort: 81, env: { PEBBLE_AUTHZREUSE: "0" } }));
  const request = {
    provider: "letsencrypt",
    challenge: { types: ["http-01", "dns-01"], dns: { propagation: "none" } },
  };
  const site = lab.createSite(shim, request);
  const hook = site.dnsHook(dns);
  site.target("a.test");
  const otherRoot = { challenge: { "webroot-paths": ["/var/www/other"] } };
  site.write("desired/rsa", { label: "rsa", satisfy: { names: ["a.test"] }, request: otherRoot });
  const answered = () => shim.requests("challenge").map(({ reply }) => reply.body.type);

  const first = await site.acmake("--batch");
  expect([first.status, answered()]).toEqual([1, ["http-01"]]);
  expect(first.stderr).toMatch(
    /desired\/rsa: a.test: not ordered, as the CA has just failed to validate it for desired\/a.test/,
  );
  expect(hook.calls("challenge-dns-start")).toEqual([]);

  await site.acmake("reconcile a.test");
  expect(answered()).toEqual(["http-01", "http-01"]);

  await site.acmake("--batch", { faketime: "20m" });
  expect([answered()[2], site.live("a.test").names]).toEqual(["dns-01", ["a.test"]]);
  expect(shim.requests("authorization").filter(({ payload }) => payload !== "")).toEqual([]);
});

test("unattended runs without --batch reach the second type", async () => {
  const shim = await startNamedCas(await lab.startPebble({ httpPort: 81, env: { PEBBLE_AUTHZREUSE: "0" } }));
  const challenge = { types: ["http-01", "dns-01"], dns: { propagation: "none" } };
  const site = lab.createSite(shim, { provider: "letsencrypt", challenge });
  site.dnsHook(dns);
  site.target("a.test");
  for (const day of [0, 1]) await site.acmake("reconcile", { faketime: `${day}d` });
  expect(shim.requests("challenge").map(({ reply }) => reply.body.type)).toContain("dns-01");
});

test("a dead run's validation behind a conflict leads to a new order", async () => {
  const shim = await startNamedCas(pebble);
  const site = lab.createSite(shim, {
    provider: "letsencrypt",
    challenge: { types: ["http-01"], "http-self-test": false },
  });
  site.target("resumed.test");
  shim.on(
    "challenge",
    lab.killBefore(() => killed),
    { times: 1 },
  );
  const killed = site.start("--batch");
  await killed.done;
  const conflict = shim.on("challenge", lab.problem(409, "conflict"), { times: 1 });
  const { url, reply } = shim.requests("authorization")[0];
  shim.on("authorization", lab.answer(200, { ...reply.body, status: "invalid" }), {
    when: (request) => conflict.hits > 0 && request.url === url,
  });
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
});

test("the other names of a failed order keep their answers until the CA has decided them", async () => {
  const shim = await startNamedCas(await lab.startPebble({ httpPort: 81, env: { PEBBLE_AUTHZREUSE: "0" } }));
  const site = lab.createSite(shim, { provider: "letsencrypt", challenge: { types: ["http-01"] } });
  site.target("1-both", ["fast.test", "slow.test"]);
  site.write("desired/2-rsa", { label: "rsa", satisfy: { names: ["slow.test"] } });
  let reads = 0;
  const undecided = ({ error, ...challenge }) => ({ ...challenge, status: "pending" });
  const slowly = (body) =>
    body.identifier.value === "slow.test" && ++reads <= 5
      ? { ...body, status: "pending", challenges: body.challenges.map(undecided) }
      : body;
  shim.on("authorization", lab.rewrite(slowly));

  const { stderr } = await site.acmake("--batch");
  expect(stderr).toMatch(/2-rsa: slow.test: not ordered/);
  expect(shim.requests("challenge").filter(({ payload }) => payload !== "")).toHaveLength(2);
});
