import { appendFileSync, existsSync, lchownSync, readdirSync, statSync, symlinkSync } from "node:fs";
import { createServer as createHttpServer } from "node:http";
import { createServer } from "node:net";
import { expect, test } from "vitest";
import {
  createSite,
  isListening,
  labTls,
  listen,
  NOBODY,
  scratch,
  startDns,
  startNginx,
  startPebble,
  write,
} from "../lab/index.ts";

const dns = await startDns();
const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } });

const PATH = "/.well-known/acme-challenge/";
const STANDARD = "/var/run/acme/acme-challenge";
const only = (challenge = {}) => ({ challenge: { types: ["http-01"], ...challenge } });
const tokensIn = (directory) => (existsSync(directory) ? readdirSync(directory) : []);
const server = (name, body) => `server { listen 127.0.0.1:80; server_name ${name}; ${body} }`;

test("with port 80 free, parallel orders and one of 100 names share a listener", async () => {
  const site = createSite(pebble);
  const many = Array.from({ length: 100 }, (_, number) => `n${number}.test`);
  site.target("many", many);
  for (const name of ["a.test", "b.test", "c.test"]) site.target(name);
  site.hook("port-is-given-back", '[ "$1" = live-updated ] || exit 42\nss -Hltn "sport = :80"');
  // Port 80 on loopback must not keep acmake from having it on the other addresses.
  site.configure({ challenge: { hooks: [], "http-ports": [80] } });
  await dns.a("c.test", "127.0.0.5");

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stdout: "", stderr: "" });
  expect(site.live("n99.test").names.toSorted()).toEqual(many.toSorted());
  expect(site.list("live")).toHaveLength(103);
  expect(tokensIn(STANDARD)).toEqual([]);
});

test("every way works behind nginx; a self-test without a connection or a reply only warns, or is switched off", async () => {
  const site = createSite(pebble);
  site.target("first.test");
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  const [thumbprint] = (await site.acmake("account-thumbprint")).stdout.split("\t");
  const [www, hooked] = [scratch("www"), scratch("hooked")];
  const proxy = (to) => `location ${PATH} { proxy_pass http://${to}; }`;
  await startNginx(
    [
      server("402.test closed.test silent.test intranet.test", proxy("127.0.0.1:402")),
      server("4402.test", proxy("[::1]:4402")),
      server("port.test", proxy("127.0.0.1:8402")),
      server("address.test", proxy("127.0.0.9:8403")),
      server("webroot.test", `root ${www};`),
      server("standard.test", `location ${PATH} { alias ${STANDARD}/; }`),
      server("hook.test", `location ${PATH} { alias ${hooked}/; }`),
      server("stateless.test", `location ~ ^${PATH}([\\w-]+)$ { return 200 "$1.${thumbprint}\\n"; }`),
      server("redirect.test", "return 301 https://elsewhere.test$request_uri;"),
      `server { listen 127.0.0.1:443 ssl; ssl_certificate ${labTls.certFile}; ssl_certificate_key ${labTls.keyFile};
        ${proxy("127.0.0.1:402")} }`,
    ].join("\n"),
  );
  site.hook(
    "publish",
    `case $1 in
      challenge-http-start) cat >${hooked}/"$4" && chmod 644 ${hooked}/"$4" ;;
      challenge-http-stop) rm ${hooked}/"$4" ;;
      *) exit 42 ;;
    esac`,
  );
  const ways = {
    "402.test": {},
    "4402.test": {},
    "port.test": { "http-ports": [8402] },
    "address.test": { "http-ports": ["127.0.0.9:8403"] },
    "webroot.test": { "webroot-paths": [www + PATH] },
    "standard.test": {},
    "hook.test": {},
    "stateless.test": {},
    "redirect.test": {},
    "closed.test": {},
    "silent.test": {},
    "intranet.test": { "http-self-test": false },
  };
  // The CA finds these three at nginx, and this host somewhere else.
  appendFileSync("/etc/hosts", "127.0.0.2 closed.test\n127.0.0.3 silent.test\n127.0.0.4 intranet.test\n");
  await listen(createServer(), 80, "127.0.0.3");
  const intranet = createHttpServer((_, response) => response.end("an intranet page"));
  await listen(intranet, 80, "127.0.0.4");
  for (const [name, challenge] of Object.entries(ways)) site.target(name, [name], only(challenge));

  const wrapper = ["sh", "-c", 'umask 077 && exec "$@"', "sh"];
  // The self-test never goes through a proxy, and nothing listens at this one.
  const env = { HTTP_PROXY: "http://127.0.0.1:9", http_proxy: "http://127.0.0.1:9" };
  const { status, stderr } = await site.acmake("--batch", { wrapper, env });
  expect(status).toBe(0);
  expect(stderr.match(/^\S.*/gm).sort()).toEqual([
    expect.stringMatching(/warning: closed\.test: .* the port is closed; letting the CA try/),
    expect.stringMatching(/warning: silent\.test: .* no answer within 5 seconds; letting the CA try/),
  ]);
  for (const name of Object.keys(ways)) expect(site.live(name).names).toEqual([name]);
  expect([www + PATH, hooked, STANDARD].flatMap(tokensIn)).toEqual([]);
  expect(statSync(`${www}/.well-known`).mode & 0o777).toBe(0o755);
});

test("each wrong set-up has its own message, stops before the CA validates, and leaves nothing", async () => {
  const site = createSite(pebble);
  const [www, elsewhere] = [scratch("www"), scratch("elsewhere")];
  const recorder = site.recordingHook();
  await listen(createServer(), 8402);
  await startNginx(
    [
      server("busy.test ports.test planted.test", "return 404;"),
      server("404.test", `root ${elsewhere};`),
      server("body.test", 'return 200 "<h1>Welcome \x1b[31m</h1>";'),
      server("lost.test", "return 302 http://body.test/;"),
      server("loop.test", "return 302 $request_uri;"),
      server("account.test", `location ~ ^${PATH}([\\w-]+)$ { return 200 "$1.another"; }`),
      server("good.test", `root ${www};`),
    ].join("\n"),
  );
  const planted = `${scratch("planted")}/acme-challenge`;
  symlinkSync(elsewhere, planted);
  lchownSync(planted, NOBODY, NOBODY);
  const untouched = statSync(elsewhere).mtimeMs;
  for (const name of ["busy.test", "body.test", "lost.test", "loop.test", "account.test"])
    site.target(name, [name], only());
  site.target("404", ["good.test", "404.test"], only({ "webroot-paths": [www + PATH] }));
  site.target("ports.test", ["ports.test"], only({ "http-ports": [8402] }));
  site.target("planted.test", ["planted.test"], only({ "webroot-paths": [planted] }));
  const before = pebble.log().length;

  const { status, stderr } = await site.acmake("--batch");
  const about = (file) => stderr.split(/^acmake: /m).find((entry) => entry.startsWith(`desired/${file}: `));
  expect(status).toBe(1);
  expect(about("busy.test")).toMatch(/got 404.*nginx holds port 80.*hint: run: acmake quickstart/s);
  expect(about("404")).toMatch(
    /404\.test: http-01 self-test got 404.*serves the token for good\.test.*acmake want 404\.test --webroot/s,
  );
  expect(about("body.test")).toMatch(/got the wrong body.*received "<h1>Welcome/s);
  expect(about("lost.test")).toMatch(/redirect that lost the path.*redirected to http:\/\/body\.test\/\n.*Welcome/s);
  expect(about("loop.test")).toContain("redirected in a loop");
  expect(about("account.test")).toContain("answers for another account");
  expect(about("ports.test")).toContain("request.challenge.http-ports: cannot listen on 127.0.0.1:8402");
  expect(about("planted.test")).toContain(`${planted} is another user's link`);
  expect(stderr).not.toContain("\x1b");

  expect(pebble.log().slice(before)).not.toContain("Attempting to validate");
  expect(statSync(elsewhere).mtimeMs).toBe(untouched);
  expect([www + PATH, STANDARD].flatMap(tokensIn)).toEqual([]);
  const tokens = (step) =>
    recorder
      .calls(`challenge-http-${step}`)
      .map(({ args }) => args[2])
      .sort();
  expect(tokens("start")).toHaveLength(9);
  expect(tokens("stop")).toEqual(tokens("start"));
});

test("a user who may not open port 80 is told so", async () => {
  const site = createSite(pebble, only());
  site.target("a.test");
  const { stdout } = await site.acmake("check", { uid: NOBODY });
  expect(stdout).toMatch(/the port is closed.*this user may not.*hint: .*CAP_NET_BIND_SERVICE/s);
});

test.each(["SIGINT", "SIGTERM", "SIGKILL"])("what was published is removed after %s", async (signal) => {
  const www = scratch("www");
  const site = createSite(pebble, { challenge: { "webroot-paths": [www], env: { API_KEY: "hunter2-secret" } } });
  site.target("a.test");
  const hold = write(`${site.root}/hold`, "");
  const recorder = site.recordingHook(
    "slow",
    `[ "$1" = challenge-http-stop ] && echo "$API_KEY" >${site.root}/env
    while [ "$1" = challenge-http-start ] && [ -e ${hold} ]; do sleep 0.1; done
    exit 42`,
  );
  const running = site.start("--batch");
  await running.until(() => recorder.calls("challenge-http-start").length > 0);
  const [token] = tokensIn(www);
  expect(statSync(`${www}/${token}`).mode & 0o777).toBe(0o644);
  expect(site.read(".acmake/challenges.json")).not.toContain("hunter2");

  expect((await running.kill(signal)).status).not.toBe(0);
  if (signal === "SIGKILL") {
    expect(tokensIn(www)).toEqual([token]);
    await site.acmake("unwant a.test");
    await site.acmake("--batch");
  }
  expect([www, STANDARD].flatMap(tokensIn)).toEqual([]);
  expect(recorder.calls("challenge-http-stop").map(({ args }) => args)).toEqual([["a.test", "a.test", token]]);
  expect(site.read(`${site.root}/env`)).toBe("hunter2-secret\n");
  expect(site.read(".acmake/challenges.json")).not.toContain(token);
  expect(await isListening(80)).toBe(false);
});
