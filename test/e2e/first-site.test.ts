// From nothing to HTTPS on Debian's own web servers, doing only what acmake prints.
import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { startDovecot } from "../lab/dovecot.ts";
import {
  createSite,
  isListening,
  run,
  servedCertificate,
  startDns,
  startNginx,
  startPebble,
  waitFor,
  write,
} from "../lab/index.ts";
import { forgetJobs, quickstart } from "../lab/quickstart.ts";
import { openShell } from "../lab/shell.ts";
import { restoreLater, shell, startStock } from "../lab/stock.ts";

await startDns();
const pebble = await startPebble();

const DEFAULT_SITE = "/etc/nginx/sites-enabled/default";
const thenRun = (text) => /Then run: (.*)/.exec(text)[1];
const indented = (text) => /^(?: {4}.*\n)+/m.exec(text)[0];
const intoServerBlock = (path, lines) =>
  write(path, readFileSync(path, "utf8").replace(/^server \{/m, `$&\n${lines}\n`));

/** Starts quickstart in a terminal, on the real directories, and takes every suggestion up to the method. */
async function startWizard(program) {
  forgetJobs();
  restoreLater("/var/lib/acme", "/etc/acme");
  const terminal = await openShell('acmake quickstart; echo "[exit $?]"; cat');
  for (const [question, ...keys] of [
    ["Which certificate authority?", "Up", "Enter"],
    ["The URL of its directory", pebble.directory, "Enter"],
    ["terms of service", "y"],
    ["Email address", "me@a.test", "Enter"],
    [`Port 80 is held by ${program}`, "Enter"],
  ]) {
    await terminal.shows(question);
    await terminal.press(...keys);
  }
  return terminal;
}

test.each([
  ["nginx", (lines) => intoServerBlock(DEFAULT_SITE, lines)],
  ["apache2", (lines) => write(/Save this as (\S+),/.exec(lines)[1], lines)],
])("stock %s: quickstart, want and one paste end in HTTPS, and the job's renewal is served", async (program, paste) => {
  await startStock(program);
  const screen = await (await startWizard(program)).shows(/\[exit \d/);
  // One of the five is only for the test CA's URL.
  expect(screen.match(/^◇/gm)).toHaveLength(5);
  expect(screen).toMatch(/Done: a test challenge got through.*acmake want example.com\s+\[exit 0]/s);
  expect(readFileSync("/var/lib/acme/conf/alerts", "utf8")).toBe("mail: me@a.test\n");

  const { status, stdout, stderr } = await run("acmake want a.test www.a.test");
  expect([status, stderr]).toEqual([0, expect.not.stringContaining("warning")]);
  expect(stdout).toMatch(/^Certificate: \/var\/lib\/acme\/live\/a.test\/fullchain\nKey: .*privkey$/m);
  expect(stdout).not.toContain("quickstart");
  expect((await run("acmake check a.test")).stdout).toContain("no server on this machine presents it");
  paste(/^#.*^# Then run/ms.exec(stdout)[0]);
  await shell(thenRun(stdout));
  const ca = await pebble.root();
  const presented = async () => (await servedCertificate(443, "www.a.test", { ca }).catch(() => {}))?.serial;
  await waitFor(presented);
  const first = await presented();

  const [, job] = /^\d+ \* \* \* \* root (.*)/m.exec(readFileSync("/etc/cron.d/acmake", "utf8"));
  expect(await run(["sh", "-c", `${job} --force a.test`])).toMatchObject({ status: 0, stdout: "", stderr: "" });
  await waitFor(async () => ![first, undefined].includes(await presented()));
  expect(await run("acmake status --check")).toMatchObject({ status: 0 });
  expect((await run("acmake want a.test")).stdout).toBe("");
});

test("where a site has its own root, quickstart prints the lines and is done only once they work", async () => {
  const shop = "/etc/nginx/sites-enabled/shop";
  await startStock("nginx", () =>
    write(shop, "server { listen 80; server_name shop.test .www.shop.test; root /var/www; }"),
  );
  const terminal = await startWizard("nginx");
  const asked = await terminal.shows("Test it now?");
  expect(asked).not.toMatch(/Done|Apache/);
  expect((await quickstart(createSite(), pebble)).stdout).toMatch(
    /location.*Not done yet: .* failed for shop.test, www.shop.test.*404.*acmake .*check shop.test/s,
  );

  intoServerBlock(shop, indented(asked.slice(asked.indexOf("For nginx"))));
  const workers = (await run("pgrep -f nginx:.worker")).stdout.split("\n").filter(Boolean);
  await shell(thenRun(asked));
  await waitFor(async () => (await run(["ps", "-p", workers.join()])).status !== 0);
  await terminal.press("Enter");
  expect(await terminal.shows(/\[exit \d/)).toMatch(/Done: .* for shop.test, www.shop.test.*\[exit 0]/s);
});

test("Apache's lines for each method hold for every virtual host, even a reverse proxy", async () => {
  const host =
    "<VirtualHost *:80>\nServerName shop.test\nServerAlias www.shop.test\nProxyPass / http://127.0.0.1:9/\n</VirtualHost>\n";
  await startStock("apache2", async () => {
    write("/etc/apache2/sites-enabled/shop.conf", host);
    await shell("a2enmod proxy_http");
  });
  const site = createSite();
  const printed = [];
  for (const method of ["webroot", "proxy", "stateless"]) {
    printed.push((await quickstart(site, pebble, { "choose-method": method })).stdout);
    expect(printed.at(-1)).toContain("Not done yet");
  }
  for (const stdout of printed) {
    write(/save this as (\S+):/.exec(stdout)[1], indented(stdout));
    await shell("pkill -KILL -x apache2; while pgrep -x apache2; do sleep 0.05; done; apache2ctl start");
    await waitFor(() => isListening(80));
    expect((await quickstart(site, pebble)).stdout).toContain("got through for shop.test, www.shop.test");
  }
});

test("want says what is left to do after a first certificate, and keeps quiet for scripts", async () => {
  const site = createSite(pebble);
  const none = await site.acmake("want a.test");
  expect(none.stdout).toMatch(/show a.test --for SERVER.*no job was found .* no hook reloads.*quickstart\n$/s);
  expect((await site.acmake("show a.test --for nginx")).stdout).toMatch(/Once it holds port 80.*quickstart\n$/);
  expect(await site.acmake("want --batch b.test")).toMatchObject({ status: 0, stdout: "", stderr: "" });
  expect(JSON.parse((await site.acmake("want --json c.test")).stdout).changed).toEqual(["c.test"]);

  await startNginx("server { listen 80; location / { proxy_pass http://127.0.0.1:402; } }");
  await startDovecot("ssl = no");
  expect((await site.acmake("want mail.a.test")).stdout).toMatch(
    /have Dovecot present it.*^ssl_cert = <.*--for nginx$/ms,
  );
  expect((await site.acmake("want --add-to a.test www.a.test")).stdout).toContain("server_name lacks www.a.test");
  const many = await site.acmake(["want", "--from", site.write("../names", "d.test\ne.test\n")]);
  expect(many.stdout).toMatch(/live\/NAME\/fullchain.*show NAME --for nginx/s);
});
