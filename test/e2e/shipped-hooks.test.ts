import { existsSync, mkdirSync, readFileSync, readlinkSync, rmSync, statSync } from "node:fs";
import { expect, test } from "vitest";
import {
  cleanUp,
  createSite,
  isListening,
  run,
  scratch,
  servedCertificate,
  startDns,
  startNginx,
  startPebble,
  waitFor,
  write,
} from "../lab/index.ts";
import { shipHooks, writeForTest } from "../lab/shipped.ts";

await startDns();
const pebble = await startPebble();
const ca = await pebble.root();

const quiet = { status: 0, stdout: "", stderr: "" };
const serves = (port, serial) =>
  waitFor(async () => (await servedCertificate(port, "a.test", { ca })).serial === serial);

const tlsServer = (site) => `server {
  listen 8443 ssl;
  ssl_certificate ${site.path("live/a.test/fullchain")};
  ssl_certificate_key ${site.path("live/a.test/privkey")};
}`;

test("nginx serves a certificate, then its renewal; a reload that fails is reported and repeated", async () => {
  const site = createSite(pebble);
  shipHooks(site, "reload");
  const plain = "server { listen 80; location /.well-known/acme-challenge/ { alias /run/acme/acme-challenge/; } }";
  await startNginx(plain);
  const config = readFileSync("/etc/nginx/nginx.conf", "utf8").replace(plain, plain + tlsServer(site));
  write("/etc/nginx/nginx.conf", config);

  expect(await site.acmake("want --batch a.test")).toMatchObject(quiet);
  const first = site.live("a.test").serial;
  await serves(8443, first);
  expect((await run("pgrep -x haproxy")).stdout).toBe("");

  write("/etc/nginx/nginx.conf", `${config}typo;`);
  const failed = await site.acmake("--batch", { faketime: "70d" });
  expect(failed.status).toBe(1);
  expect(failed.stderr).toMatch(/could not reload nginx.*fails "nginx -t".*nginx\.conf:\d+.*hint: put right what/s);
  expect(site.live("a.test").serial).not.toBe(first);
  await serves(8443, first);

  write("/etc/nginx/nginx.conf", config);
  const issued = pebble.issued();
  expect(await site.acmake("--batch", { env: { PATH: "/usr/bin:/bin" } })).toMatchObject(quiet);
  await serves(8443, site.live("a.test").serial);
  expect(pebble.issued()).toBe(issued);
});

test("HAProxy serves the combined file, and its renewal even when the haproxy hook fails once", async () => {
  const site = createSite(pebble);
  shipHooks(site, "haproxy", "reload");
  site.write("conf/perm", "certs/*/haproxy 0640 0750 root haproxy\n");
  const seen = `${site.root}/seen`;
  site.hook(
    "observe",
    `[ "$1" = live-updated ] || exit 42\nstat -Lc '%a %G' ${site.path("haproxy/a.test")} >${seen} || :`,
  );

  expect(await site.acmake("want --batch a.test b.test")).toMatchObject(quiet);
  expect(site.read(seen)).toBe("640 haproxy\n");
  write(
    "/etc/haproxy/haproxy.cfg",
    `defaults\n timeout client 1s\nfrontend tls\n bind 127.0.0.1:9443 ssl crt ${site.path("haproxy")}\n`,
  );
  cleanUp(() => run("service haproxy stop").then(() => waitFor(async () => !(await isListening(9443)))));
  expect(await run("service haproxy start")).toMatchObject({ status: 0 });
  const first = site.live("a.test").serial;
  await serves(9443, first);
  await startNginx(tlsServer(site));

  mkdirSync(site.path("conf/dhparams"));
  const failed = await site.acmake("--batch --force a.test");
  expect(failed.status).toBe(1);
  expect(failed.stderr).toMatch(/could not write live\/a.test\/haproxy.*waiting for the haproxy hook/s);
  const second = site.live("a.test").serial;
  await serves(8443, second);
  await serves(9443, first);

  rmSync(site.path("conf/dhparams"), { recursive: true });
  expect(await site.acmake("--batch")).toMatchObject(quiet);
  await serves(9443, second);
  expect(site.list("tmp")).toEqual([]);
});

const notify = (site, hook, names, options = {}) =>
  run([`${site.hooks}/${hook}`, "live-updated"], {
    input: names.join("\n"),
    ...options,
    env: { ACME_STATE_DIR: site.state, ...options.env },
  });

const ODD_NAMES = ["*.a.test", "2001:db8::1", "a.test:rsa"];

/** Odd names for one certificate, and csr.test without a key. */
async function oddSite(...hooks) {
  const site = createSite();
  shipHooks(site, ...hooks);
  await site.seed([["*.a.test", "2001:db8::1", "x.a.test"], "csr.test"]);
  await run(["cp", "-P", site.path("live/x.a.test"), site.path("live/a.test:rsa")]);
  rmSync(site.path("live/csr.test/privkey"));
  return site;
}

test("haproxy takes any name, adds DH parameters, passes over a missing key and creates no open file", async () => {
  const site = await oddSite("haproxy", "reload");
  site.write("conf/dhparams", "DH\n");
  writeForTest("/etc/conf.d/acme-reload", "HAPROXY_DAEMONS=absent\n");
  expect(await notify(site, "haproxy", ODD_NAMES)).toMatchObject(quiet);
  expect(await notify(site, "reload", ODD_NAMES)).toMatchObject(quiet);
  expect(site.exists("haproxy")).toBe(false);

  writeForTest("/etc/default/acme-reload", "HAPROXY_ALWAYS_GENERATE=yes\n");
  const trace = `${site.root}/trace`;
  const wrapper = ["strace", "-fo", trace, "-e", "trace=%file", "sh", "-c", 'umask 0; exec "$0" "$@"'];
  const names = [...ODD_NAMES, "csr.test", "gone.test", "../conf"];
  expect(await notify(site, "haproxy", names, { wrapper })).toMatchObject(quiet);
  expect(await notify(site, "reload", names)).toMatchObject(quiet);

  expect(site.list("haproxy")).toEqual(ODD_NAMES);
  expect(readlinkSync(site.path("haproxy/*.a.test"))).toBe("../live/*.a.test/haproxy");
  const parts = ["live/x.a.test/privkey", "live/x.a.test/fullchain", "conf/dhparams"];
  expect(site.read("haproxy/a.test:rsa")).toBe(parts.map(site.read).join(""));
  // With no chmod, the mode that the file has is the one it was created with.
  expect(statSync(site.path("haproxy/2001:db8::1")).mode & 0o777).toBe(0o600);
  expect(site.read(trace)).toContain("tmp/.haproxy");
  expect(site.read(trace)).not.toMatch(/chmod.*\.haproxy/);
});

test("under systemd, reload asks systemctl, only for running services, and goes on after a failure", async () => {
  const site = await oddSite("reload");
  mkdirSync("/run/systemd/system", { recursive: true });
  cleanUp(() => rmSync("/run/systemd", { recursive: true }));
  writeForTest("/etc/default/acme-reload", 'SERVICES="$SERVICES prosody"\n');
  const bin = scratch();
  const script = `case $2:$4 in
    is-active:nginx | is-active:postfix | is-active:prosody) ;;
    is-active:*) exit 3 ;;
    *) echo "$2 $4" >>${bin}/log; [ "$4" != nginx ] || { echo Job failed; exit 1; } ;;
  esac`;
  write(`${bin}/systemctl`, `#!/bin/sh\n${script}\n`, 0o755);

  const result = await site.acmake("test-notify x.a.test", { env: { PATH: `${bin}:/usr/bin:/bin` } });
  expect(result.status).toBe(1);
  expect(result.stderr).toMatch(/Job failed\s+could not reload nginx/);
  expect(site.read(`${bin}/log`)).toBe(
    ["nginx", "postfix", "prosody"].map((s) => `try-reload-or-restart ${s}\n`).join(""),
  );
});

test("pkcs12 packs the chosen names with their password, owner and mode, then runs its command", async () => {
  const site = await oddSite("pkcs12");
  expect(await site.acmake(["test-notify", "--batch", ...ODD_NAMES, "csr.test"])).toMatchObject({ status: 0 });
  expect(site.list(".pkcs12")).toEqual(ODD_NAMES.map((name) => `${name}.p12`));
  await site.acmetool("status");
  expect(statSync(site.path(".pkcs12/*.a.test.p12")).mode & 0o777).toBe(0o600);

  const dir = `${site.root}/java store`;
  const password = `${site.root}/password`;
  writeForTest(
    "/etc/default/acme-pkcs12",
    `PKCS12_DIR='${dir}' PKCS12_NAMES='x.*' PKCS12_PASSWORD_FILE=${password} PKCS12_OWNER=root:www-data
    PKCS12_MODE=0640 PKCS12_COMMAND='touch ${site.root}/restarted'`,
  );
  const failed = await site.acmake("test-notify x.a.test");
  expect(failed).toMatchObject({ status: 1, stderr: expect.stringContaining("could not write") });
  expect([site.list(dir), existsSync(`${site.root}/restarted`)]).toEqual([[], false]);

  write(password, "s3cret\n", 0o600);
  expect(await site.acmake("test-notify x.a.test a.test:rsa")).toMatchObject({ status: 0 });
  expect([site.list(dir), existsSync(`${site.root}/restarted`)]).toEqual([["x.a.test.p12"], true]);
  expect(statSync(`${dir}/x.a.test.p12`)).toMatchObject({ mode: 0o100640, gid: 33 });
  const { stdout } = await run(["openssl", "pkcs12", "-noenc", "-passin", "pass:s3cret", "-in", `${dir}/x.a.test.p12`]);
  for (const part of [site.read("live/x.a.test/cert"), site.read("live/x.a.test/chain"), "BEGIN PRIVATE KEY"]) {
    expect(stdout).toContain(part.trim());
  }
});

test("each hook declines the events that are not its own", async () => {
  const site = await oddSite("haproxy", "pkcs12", "reload", "remote");
  writeForTest("/etc/default/acme-remote", "REMOTE_HOSTS=localhost\n");
  for (const hook of site.list(site.hooks)) {
    for (const event of ["challenge-dns-start", "renewal-failed"]) {
      expect(await run([`${site.hooks}/${hook}`, event]), `${hook} ${event}`).toMatchObject({ status: 42 });
    }
  }
});
