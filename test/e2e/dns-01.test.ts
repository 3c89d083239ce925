// What all DNS providers share, hooks included: delegation, the wait, taking turns and clean-up.
import { expect, test } from "vitest";
import { nsAddress, startBind } from "../lab/bind.ts";
import { emptyReply, NXDOMAIN, REFUSED, startUdpRelay } from "../lab/dns-relay.ts";
import { writeHook } from "../lab/hooks.ts";
import { createSite, startDns, startPebble, waitFor } from "../lab/index.ts";

const [bind, pebble] = await Promise.all([
  startBind({
    "example.com": ["ns1"],
    "child.example.com": ["ns1"],
    "example.net": ["ns1"],
    "slow.example": ["ns1", "ns2"],
    "lame.example": ["ns1", "ns3", "ns4"],
  }),
  startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } }),
]);

const QUIET = { status: 0, stdout: "", stderr: "" };
const rfc2136 = { provider: "rfc2136", server: nsAddress(1), "key-file": bind.keyFile };
const both = (name) => [name, `*.${name}`];
const siteWith = (dns, ca = pebble) => createSite(ca, { challenge: { types: ["dns-01"], dns } });
const validations = () => pebble.log().split("Pulled a task from the Tasks queue").length - 1;

/** The body of a hook that runs `start` and `stop`, with $record set. */
function hookBody(start, stop, record = "_acme-challenge.$2") {
  return `record=${record}\ncase $1 in\nchallenge-dns-start) ${start} ;;\nchallenge-dns-stop) ${stop} ;;\n*) exit 42 ;;\nesac`;
}
const ADD = bind.updateScript('add $record 0 TXT \\"$4\\"');
const DELETE = bind.updateScript('delete $record TXT \\"$4\\"');
const CLEAR = bind.updateScript("delete $record TXT");
const steps = (hook) => hook.calls().flatMap(({ event }) => /^challenge-dns-(.*)/.exec(event)?.[1] ?? []);

// The CA's resolver is a real cache here, so a turn that follows too soon on another fails.
test("hooks get both values at once, or in turns if they overwrite or refuse one, or share a record", async () => {
  const lasting = bind.updateScript('add $record 2 TXT \\"$4\\"');
  const starts = {
    append: [ADD, {}],
    overwrite: [`${CLEAR}; ${lasting}`, {}],
    refuse: [`[ -z "$(dig +short @${nsAddress(1)} $record TXT)" ] && ${ADD}`, {}],
    unseen: [`${CLEAR}; ${lasting}`, { propagation: "none", "propagation-timeout": "2s" }],
  };
  // conf/target's provider is out of reach, and no turn may sit out its timeout.
  const site = siteWith({ ...rfc2136, server: nsAddress(9), "propagation-timeout": "1h" });
  const by = (hook, dns) => ({ challenge: { hooks: [hook], dns: { provider: "hooks", ...dns } } });
  const [append, ...inTurns] = Object.entries(starts).map(([kind, [start, dns]]) => {
    site.target(kind, both(`${kind}.example.com`), by(kind, dns));
    return site.recordingHook(kind, hookBody(start, kind === "append" ? DELETE : CLEAR));
  });
  const crossing = ["a-x", "a-y", "b-y", "b-x", "c-x"];
  await bind.update(
    ...crossing.map((host) => `add _acme-challenge.${host}.example.com 60 CNAME ${host.at(-1)}.example.net`),
  );
  site.hook("cross", hookBody(`${CLEAR}; ${ADD}`, CLEAR, "$(echo $2 | cut -c3).example.net"));
  site.target("a", ["a-x.example.com", "a-y.example.com"], by("cross"));
  site.target("b", ["b-y.example.com", "b-x.example.com"], by("cross"));
  site.target("c", both("c-x.example.com"), { challenge: { dns: rfc2136 } });

  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect(site.list("live")).toHaveLength(14);
  expect(steps(append)).toEqual(["start", "start", "stop", "stop"]);
  const value = expect.stringMatching(/^[\w-]{43}$/);
  expect(append.calls("challenge-dns-start").map(({ args }) => args)).toEqual(
    expect.arrayContaining(["", "wildcard"].map((kind) => ["append.example.com", "append", value, kind])),
  );
  expect(await bind.txt("_acme-challenge.append.example.com")).toEqual([]);
  for (const hook of inTurns) expect(steps(hook)).toEqual(["start", "start", "stop", "stop", "start", "stop"]);
});

test("a hook that exits 0 without publishing is named before the CA is asked; one that takes nothing fails at once", async () => {
  const site = siteWith({});
  const idle = site.hook("idle", "exit 0");
  site.hook("other", "exit 42");
  site.hook("broken", "exit 1");
  site.target("a", both("idle.example.com"), { challenge: { dns: { "propagation-timeout": "0.3s" } } });
  site.target("b", ["*.other.example.com"], { challenge: { hooks: ["other"], dns: { "propagation-timeout": "1h" } } });
  const before = validations();

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toContain("*.idle.example.com: dns-01: the TXT record at _acme-challenge.idle.example.com has not");
  expect(stderr).toContain(`the hook ${idle} exited 0`);
  expect(stderr.match(/broken: challenge-dns-\w+ hook exited/g)).toHaveLength(1);
  expect(stderr).toMatch(/other\.example\.com: .*no hook publishes DNS records.*provider: rfc2136/s);
  expect(before).toBeGreaterThan(0);
  expect(validations()).toBe(before);
});

test("delegations are followed to their zone; a wildcard CNAME is none, and a loop or an unusable name is reported", async () => {
  await bind.update(
    "add _acme-challenge.chain.example.com 60 CNAME Hop.example.com",
    "add hop.example.com 60 CNAME end.child.example.com",
    "add _acme-challenge.away.example.com 60 CNAME deep.in.example.net",
    "add alias.example.com 60 CNAME example.net",
    "add *.web.example.com 60 CNAME cdn.lab",
    "add *.meant.example.com 60 CNAME meant.example.net",
    "add _acme-challenge.meant.example.com 60 CNAME meant.example.net",
    "add _acme-challenge.loop.example.com 60 CNAME back.example.net",
    "add _acme-challenge.odd.example.com 60 CNAME two\\032words.example.net",
    "add _acme-challenge.stay.example.com 60 CNAME stay.example.net",
  );
  await bind.update("add back.example.net 60 CNAME _acme-challenge.loop.example.com");
  const site = siteWith(rfc2136);
  const good = ["chain", "away", "alias", "web", "meant", "child"].map((label) => `*.${label}.example.com`);
  site.target("good", good);
  site.target("loop", ["*.loop.example.com"]);
  site.target("odd", ["odd.example.com"]);
  site.target("long", [`${`${"a".repeat(56)}.`.repeat(4)}example.com`]);
  site.target("typo", ["typo.example.com"], { challenge: { dns: { resolvers: ["absent.lab"] } } });
  // With follow-cname off the provider gets the name itself, and the check still follows.
  const script = `echo "$2" >>${site.root}/names\n${bind.updateScript('add stay.example.net 0 TXT \\"$3\\"')}`;
  const command = writeHook(`${site.root}/lego.sh`, script);
  site.target("stay", ["stay.example.com"], {
    challenge: { dns: { provider: "exec", command, "follow-cname": false } },
  });

  const { status, stderr } = await site.acmake("--batch --xlog.severity=debug");
  expect(status).toBe(1);
  expect(site.list("live")).toEqual([...good.toSorted(), "stay.example.com"]);
  expect(site.read("../names")).toBe("_acme-challenge.stay.example.com.\n".repeat(2));
  expect(stderr.match(/(?<=adding TXT )\S+/g).sort()).toEqual([
    "_acme-challenge.alias.example.com",
    "_acme-challenge.child.example.com",
    "_acme-challenge.stay.example.com",
    "_acme-challenge.web.example.com",
    "deep.in.example.net",
    "end.child.example.com",
    "meant.example.net",
  ]);
  expect(stderr).toContain("the CNAME records from _acme-challenge.loop.example.com form a loop");
  expect(stderr).toContain("back.example.net → _acme-challenge.loop.example.com");
  expect(stderr).toContain('_acme-challenge.odd.example.com leads to "two words.example.net"');
  expect(stderr).toContain("longer than the 253 characters that DNS allows");
  expect(stderr).toContain("cannot find the name server absent.lab");
});

test("50 names are all published, then waited for once on every server, and no resolver learns of a miss", async () => {
  const names = Array.from({ length: 50 }, (_, index) => `n${index}.slow.example`);
  const missed = new Set();
  let behind = true;
  await startUdpRelay(nsAddress(2), (query, reply) => {
    const [{ name, type }] = query.questions;
    if (!behind || type !== "TXT") return reply;
    missed.add(name);
    return emptyReply(query, NXDOMAIN);
  });
  const site = siteWith(rfc2136);
  site.target("fifty", names);
  const before = validations();

  const acmake = site.start("--batch --xlog.severity=debug");
  await acmake.until(() => missed.size === 50 && acmake.stderr.includes("waiting for DNS: ns2.lab"));
  expect(validations()).toBe(before);
  expect(bind.resolverQueries()).toContain("slow.example");
  expect(bind.resolverQueries().filter((name) => /^_acme.*slow/.test(name))).toEqual([]);
  behind = false;
  expect(await acmake.done).toMatchObject({ status: 0, stderr: expect.not.stringContaining("MaxListeners") });
  expect(site.live("n49.slow.example").names).toHaveLength(50);
});

test("a server that lags is named, and the record removed; lame and dead servers only draw a warning", async () => {
  // Its first answer is an error, which must not get it written off.
  const codes = [REFUSED];
  await startUdpRelay(nsAddress(2), (query, reply) =>
    query.questions[0].type === "TXT" ? emptyReply(query, codes.shift() ?? NXDOMAIN) : reply,
  );
  await startUdpRelay(nsAddress(3), (query) => emptyReply(query, REFUSED));
  const site = siteWith(rfc2136);
  site.target("lag", both("slow.example"), { challenge: { dns: { "propagation-timeout": "0.3s" } } });
  site.target("lame", both("lame.example"));

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toContain("the TXT record at _acme-challenge.slow.example has not reached ns2.lab");
  expect(await bind.txt("_acme-challenge.slow.example")).toEqual([]);
  expect(stderr).toContain("ns3.lab (127.0.0.13) does not serve the zone");
  expect(stderr).toContain("ns4.lab (127.0.0.14) does not answer");
  expect(site.list("live")).toEqual(["*.lame.example", "lame.example"]);
});

test("under split DNS the check can use other resolvers, a delay or nothing, and one that reaches no server only warns", async () => {
  // The CA's view has no zones and no NS records. This host's is BIND, which never gets the record.
  const outside = await startDns({ port: 5353 });
  const site = siteWith({}, await startPebble({ dnsServer: outside.address }));
  site.dnsHook(outside);
  const settings = {
    default: { "propagation-timeout": "0.3s" },
    "no-ns": { resolvers: [`${nsAddress(9)}`, outside.address] },
    recursive: { resolvers: outside.address, propagation: "resolvers" },
    delayed: { propagation: "none", delay: "0.2s" },
    blind: { resolvers: [nsAddress(9)], "propagation-timeout": "1h" },
  };
  for (const [label, dns] of Object.entries(settings))
    site.target(label, [`*.${label}.example.com`], { challenge: { dns } });

  const { stderr } = await site.acmake("--batch --xlog.severity=debug");
  expect(site.list("live")).toEqual(
    ["blind", "delayed", "no-ns", "recursive"].map((label) => `*.${label}.example.com`),
  );
  expect(stderr).toMatch(/default\.example\.com has not appeared.*request\.challenge\.dns\.resolvers/s);
  expect(stderr).toContain("waiting 0.2 seconds for DNS");
  expect(stderr.match(/cannot check the TXT record at \S+/g)).toEqual([
    "cannot check the TXT record at _acme-challenge.blind.example.com:",
  ]);
});

test.each(["SIGTERM", "SIGKILL"])("records are removed after %s, by the next run if need be", async (signal) => {
  const [name, record] = [`${signal.toLowerCase()}.example.com`, `${signal.toLowerCase()}.example.net`];
  await bind.update(`add _acme-challenge.${name} 60 CNAME ${record}`);
  await bind.update(`add ${record} 0 TXT "not ours"`);
  const site = siteWith({ ...rfc2136, delay: "1h" });
  site.target("shop", both(name));

  const acmake = site.start("--batch");
  await waitFor(async () => (await bind.txt(record)).length === 3);
  await acmake.kill(signal);
  if (signal === "SIGKILL") {
    expect(await bind.txt(record)).toHaveLength(3);
    await site.acmake(["unwant", ...both(name)]);
    expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  }
  expect(await bind.txt(record)).toEqual(["not ours"]);
});

test("settings that cannot work are refused with their key, and a password in a URL is not repeated", async () => {
  const site = createSite(pebble);
  const bad = {
    a: { provider: "cloudfare" },
    b: { provider: "rfc2136", server: "ns1.lab" },
    c: { ...rfc2136, server: "udp://ns1.lab" },
    d: { provider: "httpreq", url: "http://me:hunter2@127.0.0.1/" },
    e: { provider: "listen", bind: ":99999" },
    f: { provider: "lexicon", service: "--help" },
  };
  for (const [label, dns] of Object.entries(bad))
    site.target(label, [`*.${label}.example.com`], { challenge: { dns } });

  const { status, stderr } = await site.acmake("--batch");
  expect(status).toBe(1);
  expect(stderr).toContain("did you mean cloudflare?");
  for (const [label, key] of Object.entries({ b: "key-file", c: "server", d: "url", e: "bind", f: "service" })) {
    expect(stderr).toMatch(new RegExp(`desired/${label}.*request\\.challenge\\.dns\\.${key}`));
  }
  expect(stderr).not.toContain("hunter2");
});
