import { expect, test } from "vitest";
import { AcmakeError } from "../../src/base/error.ts";
import { toAddress } from "../../src/base/listen.ts";
import { choose, decisive, typeOrder } from "../../src/challenge/choice.ts";
import { publishInRounds } from "../../src/challenge/rounds.ts";
import { NO_JOURNAL } from "../../src/challenge/solver.ts";
import { serverName } from "../../src/challenge/tls-alpn.ts";

const [HTTP, ALPN, DNS] = ["http-01", "tls-alpn-01", "dns-01"];
const route = (challenge = {}) => ({ file: "desired/a", challenge: { dns: {}, ...challenge } });
const attempts = (statuses) => Object.entries(statuses).map(([type, status]) => ({ type, status }));

test.each([
  [{}, false, {}, [HTTP, ALPN]],
  [{}, true, {}, [HTTP, ALPN, DNS]],
  [{}, true, { lastType: DNS }, [DNS, HTTP, ALPN]],
  [{}, false, { lastType: DNS }, [HTTP, ALPN]],
  [{}, true, { avoid: [HTTP] }, [ALPN, DNS]],
  [{ dns: { provider: "rfc2136" } }, false, {}, [DNS, HTTP, ALPN]],
  [{ dns: { provider: "rfc2136" } }, false, { lastType: ALPN }, [ALPN, DNS, HTTP]],
  [{ types: [ALPN, HTTP] }, true, { lastType: HTTP }, [ALPN, HTTP]],
  [{ hooks: ["mine"] }, true, { lastType: ALPN }, [HTTP, DNS]],
])("settings %j, DNS hook %s and history %j give the order %j", (settings, dnsHook, history, expected) => {
  expect(typeOrder(route(settings), dnsHook, history)).toEqual(expected);
});

test.each([
  [{ [HTTP]: "unproven", [ALPN]: "passed" }, {}, ALPN],
  [{ [HTTP]: "unproven", [ALPN]: "wrong" }, {}, HTTP],
  [{ [HTTP]: "wrong", [ALPN]: "unproven" }, {}, undefined],
  [{ [HTTP]: "wrong", [ALPN]: "unproven", [DNS]: "unproven" }, {}, DNS],
  [{ "dns-persist-01": "wrong", [HTTP]: "unproven" }, {}, HTTP],
  [{ [DNS]: "unavailable", [HTTP]: "unproven" }, {}, HTTP],
  [{ [ALPN]: "unproven" }, { avoid: [HTTP], lastType: ALPN }, undefined],
])("after %j with history %j, the CA gets %s", (statuses, history, expected) => {
  expect(choose(attempts(statuses), history)?.type).toBe(expected);
});

test("only the type that worked last time goes to the CA unproven without the others being tried", () => {
  const unproven = attempts({ [HTTP]: "unproven" });
  expect(decisive(unproven, { lastType: HTTP })?.type).toBe(HTTP);
  expect(decisive(unproven, {})).toBeUndefined();
});

test.each([
  ["192.0.2.1", "1.2.0.192.in-addr.arpa"],
  // RFC 3596 section 2.5.
  ["4321:0:1:2:3:4:567:89ab", "b.a.9.8.7.6.5.0.4.0.0.0.3.0.0.0.2.0.0.0.1.0.0.0.0.0.0.0.1.2.3.4.ip6.arpa"],
  ["2001:db8::a:1", `1.0.0.0.a.0.0.0.${"0.".repeat(16)}8.b.d.0.1.0.0.2.ip6.arpa`],
  ["2001:db8::", `${"0.".repeat(24)}8.b.d.0.1.0.0.2.ip6.arpa`],
])("the SNI name of %s", (address, expected) => {
  expect(serverName(address)).toBe(expected);
});

test("addresses to listen on", () => {
  expect(["80", ":80", "localhost:80", "[::1]:80"].map(toAddress)).toEqual(
    [undefined, undefined, "localhost", "::1"].map((host) => ({ host, port: 80 })),
  );
  for (const text of ["", "0", "65536", "::1:80", "localhost", "http://a:80"]) expect(toAddress(text)).toBeUndefined();
});

test("a type that failed once is still put before the CA when the others give a wrong answer", () => {
  const route = { file: "desired/a", challenge: { dns: {}, webrootPaths: [] } };
  const status = { "http-01": "unproven", "tls-alpn-01": "wrong" };
  const pick = (history) =>
    choose(
      typeOrder(route, false, history).map((type) => ({ type, status: status[type] })),
      history,
    )?.type;
  expect(pick({ lastType: "http-01" })).toBe("http-01");
  expect(pick({ lastType: "http-01", failedBefore: ["http-01"] })).toBe("http-01");
});

test("DNS leads the error only where it was asked for, not when a hook merely might have published", async () => {
  const statuses = { [DNS]: "unavailable", [HTTP]: "unproven" };
  const solverFor = async (type) => ({
    answers: () => ({
      async publish() {},
      test: async () => [{ status: statuses[type], error: new AcmakeError("challenge", "fails") }],
      async remove() {},
    }),
  });
  const lead = async (dns) => {
    const publisher = {
      route: { file: "desired/a", challenge: { dns, tlsAlpnPorts: [] } },
      types: [DNS, HTTP],
      failedBefore: [HTTP],
      ruledOut: () => [],
      solverFor,
      journal: NO_JOURNAL,
      report() {},
      signal: new AbortController().signal,
    };
    const offers = { [DNS]: { token: "a" }, [HTTP]: { token: "a" } };
    const { value } = await publishInRounds(publisher, [{ name: "a.test", wildcard: false, offers }]).next();
    return value.results[0].verdict.error.message;
  };
  expect([await lead({}), await lead({ provider: "listen" })]).toEqual(["http-01: fails", "dns-01: fails"]);
});
