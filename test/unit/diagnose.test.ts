// The causes that test/e2e/hints.test.ts does not stage, and the cases in which a cause must not be named.
import { expect, test } from "vitest";
import { problemError } from "../../src/acme/problem.ts";
import { AcmakeError } from "../../src/base/error.ts";
import { diagnose, type HookedFacts } from "../../src/challenge/http/diagnose.ts";
import type { Fetch } from "../../src/challenge/http/self-test.ts";
import type { FinalVerdict } from "../../src/challenge/solver.ts";
import { besideSelfTest } from "../../src/order/validation-errors.ts";

const [HERE, THERE] = ["127.0.0.1", "192.0.2.7"];
const url = "http://a.test/.well-known/acme-challenge/t0k";
const challenge = {
  type: "http-01",
  name: "a.test",
  wildcard: false,
  token: "t0k",
  keyAuthorization: "t0k.k",
} as const;

const got = (status: number, address = HERE, more = {}): Fetch => ({
  address,
  status: "wrong",
  url,
  redirects: [],
  end: { status, body: "", ...more },
});
const right: Fetch = { ...got(200), status: "passed" };
const failing = (code: string | undefined, address = HERE): Fetch => ({
  ...got(0, address),
  status: "unproven",
  end: { code, reason: "no luck" },
});
const foreign = (failed: Fetch): Partial<HookedFacts> => ({ failed, isOwn: false });

const USUAL: HookedFacts = {
  challenge,
  failed: got(404),
  control: got(404),
  isOwn: true,
  lookedInto: true,
  server: { host: HERE, program: "nginx", bound: ["0.0.0.0"] },
  ownsPort80: false,
  barred: false,
  webroots: [],
  ports: ["402", "4402"],
  hooks: [],
};

test.each<[string, Partial<HookedFacts>, RegExp]>([
  [
    "another host answers while acmake has port 80",
    { ...foreign(got(404, THERE)), ownsPort80: true, server: undefined },
    /acmake itself is listening.*hint: point the name's A record at this machine, or have 192\.0\.2\.7 pass/,
  ],
  [
    "an address is certified that is not this machine's",
    { ...foreign(got(404, THERE)), local: right, challenge: { ...challenge, name: THERE } },
    /hint: run acmake on the machine that has the address/,
  ],
  [
    "behind NAT the fault is this machine's, and DNS is not blamed",
    { ...foreign(got(403, THERE)), local: got(403) },
    /own port 80 it got 403.*hint: have nginx let everyone fetch/,
  ],
  [
    "NAT does not lead back in, and this machine is not set up either",
    { ...foreign(failing(undefined, THERE)), local: got(404) },
    /no luck.*own port 80 it got 404.*hint: run: acmake quickstart/,
  ],
  [
    "a hook publishes on another host",
    { ...foreign(got(404, THERE)), local: got(403), hooks: ["/hooks/remote"] },
    /hint: have the hook put the token where the server at 192\.0\.2\.7 serves it/,
  ],
  [
    "a webroot is shared with another host",
    { ...foreign(got(404, THERE)), server: undefined, webroots: ["/nfs"] },
    /hint: have the server at 192\.0\.2\.7 serve \/nfs as/,
  ],
  [
    "quickstart asks, and is told neither of DNS nor of itself",
    { challenge: { ...challenge, address: HERE }, defaultSite: "answers", webroots: ["/w"] },
    /hint: have nginx serve \/w as \/\.well-known\/acme-challenge\/$/,
  ],
  [
    "behind NAT, a user may not have the free port 80",
    { ...foreign(failing("ECONNREFUSED", THERE)), server: undefined, barred: true },
    /hint: .*CAP_NET_BIND_SERVICE$/,
  ],
  ["the server is stopped", { failed: failing("ECONNREFUSED"), server: undefined }, /hint: start the web server$/],
  ["the server hangs", { failed: failing(undefined) }, /hint: see that nginx is running/],
  ["a NAT rule takes port 80", { ownsPort80: true, server: undefined }, /did not reach it.*hint: .*NAT rules/],
  [
    "a site's root has a space in it",
    { control: right, webroots: ["/srv/it's mine"] },
    /--webroot '\/srv\/it'"'"'s mine'$/,
  ],
  [
    "one of two webroots is a site's root",
    { control: right, webroots: ["/a", "/b"] },
    /one of webroot-paths is the site's root.*--webroot DIR$/,
  ],
  [
    "only the challenges are redirected",
    { failed: { ...got(404), redirects: ["http://b.test/t0k"] } },
    /but not other paths.*hint: have the token served where that redirect leads/,
  ],
  [
    "a user who cannot see the program goes by the reply",
    { failed: got(403, HERE, { server: "Apache/2.4" }), server: { host: HERE, program: undefined, bound: [] } },
    /hint: have Apache let everyone/,
  ],
  [
    "an unknown server gets no lines for another",
    { failed: got(401, HERE, { server: "nginx" }), server: { host: HERE, program: "haproxy", bound: [] } },
    /hint: have haproxy let everyone fetch \/\.well-known\/acme-challenge\/$/,
  ],
  ["a proxy fails for a user without port 402", { failed: got(502), ports: ["4402"] }, /on to 127\.0\.0\.1:4402$/],
  ["a status shows no cause", { failed: got(500) }, /at 127\.0\.0\.1 \| hint: see the error log of nginx/],
])("%s", (_, facts, expected) => {
  const { message, details, hint } = diagnose({ ...USUAL, ...facts }).error;
  expect([message, ...details, `hint: ${hint}`].join(" | ")).toMatch(expected);
});

const caveat = new AcmakeError("challenge", "IPv6 is closed", { hint: "remove the AAAA record" });
const passed: FinalVerdict = { status: "passed", passedAt: [THERE] };

test.each<[string, string, FinalVerdict, RegExp]>([
  ["connection", "192.0.2.7: Timeout during connect", passed, /^let the CA reach port 80/],
  ["connection", "192.0.2.7: Timeout during connect", { ...passed, caveat }, /^let the CA reach port 80/],
  ["connection", "192.0.2.70: Timeout during connect", { ...passed, caveat }, /^remove the AAAA record$/],
  ["dns", "no valid A records found", passed, /^give the name an A or AAAA record that the CA can see/],
  ["unauthorized", "404", passed, /same server from outside/],
  ["unauthorized", "404", { status: "passed" }, /remove request\.challenge\.http-self-test$/],
  ["unauthorized", "404", { status: "unproven", error: caveat }, /^remove the AAAA record$/],
  ["caa", "forbidden", passed, /CAA records.*acmake check$/],
])("the CA's %s problem (%s) is set beside the self-test, case %#", (type, detail, verdict, expected) => {
  const error = problemError("validation", "failed", { type: `urn:ietf:params:acme:error:${type}`, detail });
  expect(besideSelfTest(error, "http-01", verdict).hint).toMatch(expected);
});
