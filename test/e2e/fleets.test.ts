import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync } from "node:fs";
import { expect, test } from "vitest";
import {
  createSite,
  isListening,
  readLive,
  run,
  scratch,
  servedCertificate,
  start,
  startDns,
  startPebble,
  waitFor,
  write,
} from "../lab/index.ts";
import { shipHooks, writeForTest } from "../lab/shipped.ts";

const HOSTS = ["127.0.0.2", "127.0.0.3"];
const dns = await startDns();
const pebble = await startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } });
const ca = await pebble.root();
await dns.a("one.test", HOSTS[0]);
await dns.a("two.test", HOSTS[1]);

const keys = scratch("ssh");
for (const name of ["host", "client"]) await run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", `${keys}/${name}`]);
write(`${keys}/known_hosts`, `${HOSTS.join(",")} ${readFileSync(`${keys}/host.pub`)}`);
for (const dir of ["/run/sshd", "/run/front", "/run/acme", "/etc/ssl/acme"]) mkdirSync(dir, { recursive: true });

/** sshd and nginx on an address of their own, with their own token, certificate and configuration directories. */
async function startFrontEnd(host, challenges) {
  const root = scratch("front");
  for (const dir of ["acme", "certs"]) mkdirSync(`${root}/${dir}`);
  const configure = (more) =>
    write(
      `${root}/nginx.conf`,
      `pid /run/front/pid; user www-data; events {} http { access_log off;
      server { listen ${host}:80; ${challenges} } ${more} }`,
    );
  configure("");
  write(
    `${root}/sshd_config`,
    `ListenAddress ${host}\nHostKey ${keys}/host\nAuthorizedKeysFile ${keys}/client.pub\nStrictModes no\nPidFile none
    KexAlgorithms curve25519-sha256
    # Keeps root's own .bashrc out of it.
    SetEnv HOME=${root}`,
  );
  const server = start([
    ...["unshare", "--mount", "sh", "-ec"],
    `mount --bind ${root} /run/front; mount --bind ${root}/acme /run/acme; mount --bind ${root}/certs /etc/ssl/acme
    /usr/sbin/sshd -De -f /run/front/sshd_config & exec nginx -c /run/front/nginx.conf -g 'daemon off;'`,
  ]);
  await server.until(async () => existsSync(`${root}/pid`) && (await isListening(22, host)));
  // For the first reload, by which time the files are there.
  configure(`server { listen ${host}:443 ssl;
    ssl_certificate /etc/ssl/acme/one.test/fullchain; ssl_certificate_key /etc/ssl/acme/one.test/privkey; }`);
  return { root, stop: server.stop };
}

function createIssuer(challenge, settings = "") {
  const site = createSite(pebble, { challenge });
  shipHooks(site, "remote");
  writeForTest(
    "/etc/default/acme-remote",
    `REMOTE_HOSTS="${HOSTS.map((host) => `root@${host}`).join(" ")}"
    REMOTE_SSH_OPTIONS="-F none -i ${keys}/client -o UserKnownHostsFile=${keys}/known_hosts"
    REMOTE_COMMAND="nginx -c /run/front/nginx.conf -s reload"
    ${settings}`,
  );
  return site;
}

const serves = (host, { serial }) =>
  waitFor(async () => (await servedCertificate(443, "one.test", { host, ca })).serial === serial);

const FILES = "location /.well-known/acme-challenge/ { alias /run/acme/acme-challenge/; }";

test("one issuer puts tokens and certificates on two front ends, and catches up with one that was down", async () => {
  const fronts = await Promise.all(HOSTS.map((host) => startFrontEnd(host, FILES)));
  const site = createIssuer({ hooks: ["remote"] });

  expect(await site.acmake("want --batch one.test two.test")).toMatchObject({ status: 0, stderr: "" });
  for (const host of HOSTS) await serves(host, site.live("one.test"));
  for (const { root } of fronts) {
    expect(readLive(`${root}/certs/two.test`).serial).toBe(site.live("two.test").serial);
    expect(statSync(`${root}/certs/one.test/privkey`).mode & 0o777).toBe(0o600);
    expect(readdirSync(`${root}/acme/acme-challenge`)).toEqual([]);
  }

  write(`${fronts[0].root}/nginx.conf`, "typo;");
  const failed = await site.acmake("--batch --force one.test");
  expect(failed).toMatchObject({ status: 1, stderr: expect.stringContaining(`could not update root@${HOSTS[0]}`) });
  const renewed = site.live("one.test");
  await serves(HOSTS[1], renewed);
  expect(readdirSync(`${fronts[1].root}/certs/.certs`)).toEqual([renewed.id]);

  await fronts[0].stop();
  expect(await site.acmake("--batch")).toMatchObject({ status: 1, stderr: expect.stringContaining("refused") });
  await startFrontEnd(HOSTS[0], FILES);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  await serves(HOSTS[0], renewed);
  expect(site.list("tmp")).toEqual([]);
});

test("front ends that forward challenges get only the chosen certificates, whatever their names", async () => {
  const forward = "location /.well-known/acme-challenge/ { proxy_pass http://127.0.0.1:8402; }";
  const fronts = await Promise.all(HOSTS.map((host) => startFrontEnd(host, forward)));
  const settings = `REMOTE_CHALLENGE_DIR= REMOTE_NAMES='one.test *.a.test *:* csr.test'`;
  const site = createIssuer({ "http-ports": ["127.0.0.1:8402"] }, settings);

  expect(await site.acmake("want --batch one.test two.test")).toMatchObject({ status: 0, stderr: "" });
  for (const host of HOSTS) await serves(host, site.live("one.test"));

  await site.seed([["*.a.test", "2001:db8::1"], "csr.test", "private.test"]);
  rmSync(site.path("live/csr.test/privkey"));
  expect(await site.acmake("test-notify *.a.test 2001:db8::1 csr.test private.test")).toMatchObject({ status: 0 });
  const certs = `${fronts[1].root}/certs`;
  expect(site.list(certs)).toEqual(["*.a.test", ".certs", "2001:db8::1", "csr.test", "one.test"]);
  expect(site.list(`${certs}/.certs`)).toHaveLength(3);
  expect(site.list(`${certs}/csr.test`)).toEqual(["cert", "chain", "fullchain"]);
  expect(readLive(`${certs}/*.a.test`).serial).toBe(site.live("*.a.test").serial);
  expect(site.list(`${fronts[1].root}/acme`)).toEqual([]);
});
