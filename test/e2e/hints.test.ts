// Debian's nginx and Apache, with the configuration that their packages install, broken in the usual ways.
import { appendFileSync, chmodSync, existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { expect, test } from "vitest";
import {
  cleanUp,
  createSite,
  labTls,
  listen,
  NOBODY,
  run,
  type Site,
  scratch,
  start,
  startDns,
  startPebble,
  write,
} from "../lab/index.ts";
import { shipHooks, writeForTest } from "../lab/shipped.ts";

const dns = await startDns();
const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } });

const PATH = "/.well-known/acme-challenge/";
const STANDARD = "/var/run/acme/acme-challenge/";
/** The lab can bind and reach these, but no interface has them, so to acmake they are other hosts. */
const [ELSEWHERE, ELSEWHERE6] = ["198.51.100.7", "2001:db8::7"];
await run(`ip route add local ${ELSEWHERE} dev lo`);
await run(`ip -6 route add local ${ELSEWHERE6} dev lo`);
writeFileSync("/proc/sys/net/ipv6/ip_nonlocal_bind", "1");

const HTTP = { challenge: { types: ["http-01"] } };
const webroot = (directory: string) => ({ challenge: { "webroot-paths": [directory] } });

/** What `check` has against each name, on one line. */
async function check(site: Site): Promise<Record<string, string>> {
  const { targets } = JSON.parse((await site.acmake("check --json")).stdout);
  const findings = targets.flatMap(({ findings }) => findings).filter(({ check }) => check === "route");
  const said = {};
  for (const { subject, status, message, details = [], hint } of findings) {
    said[subject] = [status, message, ...details, ...(hint ? [`hint: ${hint}`] : [])].join(" | ");
  }
  return said;
}

function expectEach(said: Record<string, string>, expected: Record<string, RegExp>): void {
  for (const [name, pattern] of Object.entries(expected)) expect.soft(said[name], name).toMatch(pattern);
}

/** What a run said of one target. */
const about = (stderr: string, file: string): string | undefined =>
  stderr.split(/^acmake: /m).find((entry) => entry.startsWith(`desired/${file}: `));

async function startNginx(sites: string) {
  writeForTest("/etc/nginx/sites-enabled/sites", sites);
  rmSync("/run/nginx.pid", { force: true });
  const nginx = start(["nginx", "-g", "daemon off;"]);
  await nginx.until(() => existsSync("/run/nginx.pid"));
  return nginx;
}

const server = (names: string, body: string): string => `server { listen 80; server_name ${names}; ${body} }\n`;
const SNIPPET = `location ${PATH} { alias ${STANDARD}; }`;

/** A site's root that the web server's user cannot reach. */
function closedRoot(): { home: string; root: string } {
  const home = scratch("home");
  mkdirSync(`${home}/www`);
  chmodSync(home, 0o750);
  return { home, root: `${home}/www` };
}

test("nginx: each usual mistake is named, and the hint mends it", async () => {
  const site = createSite(pebble);
  const [www, app] = [scratch("www"), scratch("app")];
  const closed = closedRoot();
  write(`${app}/index.html`, "<h1>The app</h1>");
  const passwords = write(`${app}/passwords`, "");
  const dots = "location ~ /\\. { deny all; }";
  const guard = `auth_basic site; auth_basic_user_file ${passwords};`;
  const tls = `listen 443 ssl; ssl_certificate ${labTls.certFile}; ssl_certificate_key ${labTls.keyFile};`;
  // As certbot --nginx --redirect leaves a site.
  const certbot = (name: string, secure: string): string =>
    server(name, `if ($host = ${name}) { return 301 https://$host$request_uri; } ${SNIPPET} return 404;`) +
    `server { ${tls} server_name ${name}; root ${www}; ${secure} }`;
  await startNginx(
    [
      `server { listen ${ELSEWHERE}:80; return 404; }`,
      certbot("certbot.test", ""),
      certbot("certbot-mended.test", SNIPPET),
      server("moved.test four.test www.pair.test", SNIPPET),
      server("root.test", `root ${www};`),
      server("return.test", `${SNIPPET} return 301 https://$host:444$request_uri;`),
      server("return-mended.test", `${SNIPPET} location / { return 301 https://$host:444$request_uri; }`),
      server("dots.test", `${SNIPPET} ${dots}`),
      server("dots-mended.test", `location ^~ ${PATH} { alias ${STANDARD}; allow all; } ${dots}`),
      server("password.test", `${SNIPPET} ${guard}`),
      server("password-mended.test", `location ^~ ${PATH} { alias ${STANDARD}; auth_basic off; } ${guard}`),
      server("closed.test", `root ${closed.root}; location / { try_files $uri =404; }`),
      server("app.test", `root ${app}; location / { try_files $uri /index.html; }`),
      server("proxy.test", `location ${PATH} { proxy_pass http://127.0.0.1:8080; }`),
      server("dropped.test", "return 444;"),
      server("own.test", `root ${app};`),
    ].join(""),
  );
  await dns.a("moved.test", ELSEWHERE);
  await dns.aaaa("four.test", "::1");
  const plain = ["bare", "moved", "four", "return", "dots", "password", "app", "proxy", "dropped", "certbot"];
  for (const name of [...plain, "certbot-mended", "return-mended", "dots-mended", "password-mended"])
    site.target(`${name}.test`);
  site.target("root.test", undefined, webroot(www));
  site.target("closed.test", undefined, webroot(closed.root + PATH));
  site.target("typo.test", undefined, webroot(www + PATH));
  site.target("own.test", undefined, webroot(`/var/www/html${PATH}`));
  site.target("pair", ["www.pair.test", "pair.test"]);

  const said = await check(site);
  expectEach(said, {
    "bare.test": /nginx holds port 80.*hint: run: acmake quickstart, .*acmake want bare\.test --webroot DIR$/,
    "moved.test": /is not an address of this machine.*own port 80 the answer is right.*hint: point the name's A record/,
    "four.test": /at 127\.0\.0\.1 nginx gives the right answer.*hint: .*"listen \[::\]:80;" in its server block/,
    "root.test": new RegExp(`is the site's root.*hint: .*run: acmake want root.test --webroot ${www}$`),
    "return.test": /:444.*the port is closed.*redirects every path.*hint: exempt .*server-wide "return"/,
    "certbot.test": /hint: .*certbot's "if \(\$host = certbot\.test\)".*location into the HTTPS server block/,
    "dots.test": /nginx forbids .*, but not the whole site.*hint: .*location \^~/,
    "password.test": /asks for a password.*hint: .*auth_basic off/,
    "closed.test": new RegExp(`got 404.*mode 750 keeps nginx's user out.*chmod a\\+x ${closed.home};`),
    "app.test": /received "<h1>The app.*every path gives a page.*hint: run: acmake quickstart/,
    "proxy.test": /got 502.*hint: have nginx pass .* on to 127\.0\.0\.1:402/,
    "dropped.test": /nginx closes the connection without a reply/,
    "typo.test": /with its default site.*hint: add the name to the server_name/,
    "own.test":
      /nginx serves the token for its default site, but another virtual host answers.*quickstart.*--webroot DIR$/,
    "pair.test": /serves the token for www\.pair\.test, but another virtual host answers/,
    "return-mended.test": /^ok/,
    "dots-mended.test": /^ok/,
    "password-mended.test": /^ok/,
  });
  expect(Object.values(said).join()).not.toContain("also tried");

  expect(await site.acmake(`want root.test --webroot ${www} --batch`)).toMatchObject({ status: 0, stderr: "" });
  expect(await site.acmake("reconcile certbot-mended.test --batch")).toMatchObject({ status: 0, stderr: "" });
  expect(site.list("live")).toEqual(["certbot-mended.test", "root.test"]);
});

test("Apache: each usual mistake is named, and the hint mends it", async () => {
  const site = createSite(pebble, HTTP);
  const closed = closedRoot();
  const host = (name: string, ...lines: string[]): string =>
    `<VirtualHost *:80>\nServerName ${name}\n${lines.join("\n")}\n</VirtualHost>\n`;
  const within = (tag: string, path: string, ...lines: string[]): string =>
    `<${tag} ${path}>\n${lines.join("\n")}\n</${tag}>`;
  const alias = `Alias ${PATH} ${STANDARD}`;
  const snippet = `${alias}\n${within("Directory", STANDARD, "Require all granted")}`;
  const granted = within("Location", PATH, "Require all granted");
  const guard = within(
    "Location",
    "/",
    "AuthType Basic",
    "AuthName site",
    "AuthUserFile /dev/null",
    "Require valid-user",
  );
  const rewrite = "RewriteRule ^ https://%{HTTP_HOST}%{REQUEST_URI} [R=301]";
  // Debian's acmetool package, which the lab has too, sets Apache up for challenges.
  rmSync("/etc/apache2/conf-enabled/acmetool.conf", { force: true });
  await run("a2enmod rewrite proxy_http");
  const config = writeForTest(
    "/etc/apache2/sites-enabled/sites.conf",
    [
      host("root.test", "DocumentRoot /var/www/html"),
      host("redirect.test", snippet, "Redirect permanent / https://redirect.test/"),
      host("rewrite.test", snippet, "RewriteEngine on", rewrite),
      host("rewrite-mended.test", snippet, "RewriteEngine on", `RewriteCond %{REQUEST_URI} !^${PATH}`, rewrite),
      host("denied.test", alias),
      host("denied-mended.test", alias, granted),
      host("password.test", snippet, guard),
      host("password-mended.test", snippet, guard, granted),
      host("closed.test", `DocumentRoot ${closed.root}`, within("Directory", closed.root, "Require all granted")),
      host("proxy.test", `ProxyPass ${PATH} http://127.0.0.1:8080${PATH}`),
    ].join(""),
  );
  mkdirSync("/run/lock", { recursive: true });
  const apache = start("apache2ctl -D FOREGROUND");
  await apache.until(() => existsSync("/run/apache2/apache2.pid"));
  const plain = ["bare", "redirect", "rewrite", "denied", "password", "proxy"];
  for (const name of [...plain, "rewrite-mended", "denied-mended", "password-mended"]) site.target(`${name}.test`);
  site.target("root.test", undefined, webroot("/var/www/html"));
  site.target("closed.test", undefined, webroot(closed.root + PATH));

  expectEach(await check(site), {
    "bare.test": /Apache holds port 80.*hint: run: acmake quickstart/,
    "root.test": /is the site's root.*--webroot \/var\/www\/html$/,
    "redirect.test": /Apache redirects every path.*hint: exempt .*RewriteCond/,
    "rewrite.test": /Apache redirects every path.*hint: exempt .*RewriteCond/,
    "denied.test": /Apache forbids .*hint: .*"Require all granted"/,
    "password.test": /asks for a password.*hint: .*"Require all granted"/,
    "closed.test": /got 403.*mode 750 keeps Apache's user out/,
    "proxy.test": /got 503.*hint: have Apache pass .* on to 127\.0\.0\.1:402/,
    "rewrite-mended.test": /^ok/,
    "denied-mended.test": /^ok/,
    "password-mended.test": /^ok/,
  });

  shipHooks(site, "reload");
  await site.seed(["seeded.test"]);
  appendFileSync(config, "Typo on\n");
  const { stderr } = await site.acmake("test-notify seeded.test");
  expect(stderr).toMatch(/sites\.conf.*Typo.*could not reload apache2.*\n +hint: put right what/s);
  expect(stderr.match(/Typo/g)).toHaveLength(1);

  // systemctl says only that the job failed.
  mkdirSync("/run/systemd/system", { recursive: true });
  cleanUp(() => rmSync("/run/systemd", { recursive: true }));
  const bin = scratch();
  write(`${bin}/systemctl`, '#!/bin/sh\n[ "$2 $4" = "is-active apache2" ]\n', 0o755);
  const underSystemd = await site.acmake("test-notify seeded.test", { env: { PATH: `${bin}:/usr/bin:/bin` } });
  expect(underSystemd.stderr).toMatch(/could not reload apache2.*fails "apache2ctl -t".*sites\.conf.*Typo/s);
});

test("a server that listens on loopback only, or on IPv4 only; and a hundred names cost few more requests", async () => {
  const site = createSite(pebble, HTTP);
  let requests = 0;
  const web = createServer((_, response) => {
    requests++;
    response.writeHead(404).end();
  });
  await listen(web, 80);
  await dns.a("public.test", "127.0.0.2");
  site.target("public.test");
  site.target("six", ["::1"]);
  const many = Array.from({ length: 100 }, (_, number) => `n${number}.test`);
  site.target("many", many);

  expectEach(await check(site), {
    "public.test": /listens on port 80 only at 127\.0\.0\.1.*hint: .* at 127\.0\.0\.2 too/,
    "::1": /^ok/,
    "n0.test": /holds port 80/,
    "n99.test": /got 404.*hint: start with the first names/,
  });
  expect(requests).toBeLessThan(130);
  // Only root can take the free half of the port itself.
  expect((await site.acmake("check six", { uid: NOBODY })).stdout).toContain("listens on port 80 for IPv4 only");
});

test("where /etc/hosts hides DNS, the addresses in DNS are tried too, and never stop an order", async () => {
  const site = createSite(pebble, HTTP);
  const names = ["stale-six", "stale-four", "unlisted", "same", "broken", "bound", "no-dns"].map(
    (name) => `${name}.hosts.test`,
  );
  appendFileSync("/etc/hosts", `127.0.1.1 ${names.join(" ")}\n127.0.0.1 chosen.hosts.test\n`);
  await startNginx(
    `server { listen ${ELSEWHERE}:80; listen [${ELSEWHERE6}]:80; return 404; }` +
      `server { listen 127.0.0.9:80; ${SNIPPET} }` +
      server("~^(?!broken|bound).*hosts.test", SNIPPET),
  );
  await dns.aaaa("stale-six.hosts.test", ELSEWHERE6);
  for (const name of ["stale-four", "chosen"]) await dns.a(`${name}.hosts.test`, ELSEWHERE);
  await dns.a("bound.hosts.test", "127.0.0.9");
  await dns.servfail("no-dns.hosts.test");
  await dns.defaultA("");
  cleanUp(() => dns.defaultA("127.0.0.1"));
  for (const name of ["stale-six", "same", "broken"]) await dns.a(`${name}.hosts.test`, "127.0.0.1");
  for (const name of [...names, "chosen.hosts.test"]) site.target(name);

  const said = await check(site);
  const before = pebble.log().length;
  const { stderr } = await site.acmake("--batch");
  expectEach(said, {
    "stale-six.hosts.test":
      /^failed .*at 127\.0\.1\.1, but DNS gives 2001:db8::7.*hint: correct or remove the name's AAAA/,
    "stale-four.hosts.test": /^warning .*but DNS gives 198\.51\.100\.7.*hint: point the name's A record/,
    "chosen.hosts.test": /^warning .*but DNS gives 198\.51\.100\.7.*hint: point the name's A record/,
    "unlisted.hosts.test": /^warning .*only by way of \/etc\/hosts.*DNS has no A or AAAA record/,
    "same.hosts.test": /^ok/,
    "bound.hosts.test": /^ok/,
    "no-dns.hosts.test": /^warning .*passed by way of \/etc\/hosts, but the DNS lookup .* SERVFAIL/,
    "broken.hosts.test": /^failed .*hint: run: acmake quickstart/,
  });
  expect(site.list("live")).toEqual(["bound.hosts.test", "same.hosts.test"]);
  expect(about(stderr, "stale-six.hosts.test")).toMatch(/the CA could not.*hint: correct or remove the name's AAAA/s);
  expect(about(stderr, "chosen.hosts.test")).toMatch(/the CA could not.*but DNS gives.*hint: point the name's A/s);
  expect(about(stderr, "unlisted.hosts.test")).toMatch(/the CA could not.*DNS has no A.*hint: add a DNS record/s);
  expect(pebble.log().slice(before)).not.toContain("broken.hosts.test/.well-known");
});

test("behind NAT, the router's own page does not turn an order away from http-01", async () => {
  // Port 81 stands for the router's outside, which passes on port 80 and no other.
  const site = createSite(await startPebble({ httpPort: 81, tlsPort: 444 }));
  appendFileSync("/etc/hosts", "127.0.1.1 nat.test\n");
  await dns.a("nat.test", ELSEWHERE);
  await startNginx(
    `server { listen ${ELSEWHERE}:80; return 200 "Log in"; } server { listen 80; listen 81; server_name nat.test; ${SNIPPET} }`,
  );
  site.target("nat.test");
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
});

test("a CA that cannot get through, a CA that cannot be found, and a user who is not root", async () => {
  // As behind a firewall that closes port 80 to the outside only.
  const site = createSite(await startPebble({ httpPort: 81 }), HTTP);
  site.target("walled.test");
  const { stderr } = await site.acmake("--batch");
  expect(stderr).toMatch(/the answer is right, at 127\.0\.0\.1\n +hint: let the CA reach port 80/);
  expect(stderr).not.toContain("acmake check");

  // The lab's DNS server cannot say that a name does not exist.
  writeForTest("/etc/nsswitch.conf", "hosts: files\n");
  const { stdout } = await createSite({ directory: "https://ca.lost.test/directory" }).acmake("check");
  expect(stdout).toMatch(/ca\.lost\.test: no such host\n +hint: check the hostname in the URL/);

  const refused = (stderr: RegExp) => ({ status: 1, stderr: expect.stringMatching(stderr) });
  const asNobody = (args: string) => site.acmake(args, { uid: NOBODY });
  expect(await asNobody("want a.test")).toMatchObject(refused(/directory belongs to root\n +hint: run acmake as root/));
  expect(await asNobody("account show")).toMatchObject(refused(/denied for .*accounts\n +hint: run acmake as root/));
});
