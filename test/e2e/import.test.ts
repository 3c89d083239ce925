import { X509Certificate } from "node:crypto";
import { cpSync, existsSync, readFileSync, readlinkSync, statSync } from "node:fs";
import { expect, test } from "vitest";
import { parse } from "yaml";
import {
  createKey,
  createSite,
  fingerprint,
  keyPem,
  labTls,
  run,
  scratch,
  startDns,
  startNginx,
  startPebble,
  stateId,
  write,
} from "../lab/index.ts";

await startDns();
// The other clients do not all retry a rejected nonce, and a reused authorization would hide a wrong webroot.
const pebble = await startPebble({ env: { PEBBLE_WFE_NONCEREJECT: "0", PEBBLE_AUTHZREUSE: "0" } });
const home = scratch();
const www = `${home}/www`;
const webroot = `${www}/.well-known/acme-challenge`;
write(`${webroot}/.keep`, "");
await startNginx(`server { listen 80; root ${www}; }`);

async function peer(...commands) {
  const trust = ["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"].map((name) => [name, labTls.rootFile]);
  for (const command of commands) {
    expect(await run(command, { env: Object.fromEntries(trust) })).toMatchObject({ status: 0 });
  }
}

const certbot = `certbot certonly -n --config-dir ${home}/certbot --work-dir ${home}/work --logs-dir ${home}/work
  --server ${pebble.directory} --agree-tos -m me@a.test --webroot -w ${www} -d a.test -d www.a.test`.replace("\n", "");
write(`${home}/dehydrated/domains.txt`, "d.test www.d.test > Shop\n");
write(`${home}/dehydrated/config`, `CA="${pebble.directory}"\nKEYSIZE=2048\nCONFIG_D=\${BASEDIR}/conf.d\n`);
write(`${home}/dehydrated/conf.d/local.sh`, `WWW='${www}'\nWELLKNOWN="$WWW/.well-known/acme-challenge" # nginx\n`);
await Promise.all([
  peer(`${certbot} --deploy-hook true --reuse-key`, `${certbot} --cert-name twin --key-type rsa`),
  peer(`dehydrated -f ${home}/dehydrated/config --cron --accept-terms`),
]);

const registered = () => pebble.log().match(/There are now \d+ accounts/g).length;
const serialOf = (file) => new X509Certificate(readFileSync(file)).serialNumber.toLowerCase();
const targetsOf = (site) => site.list("desired").map((file) => parse(site.read(`desired/${file}`)));

test.each([
  {
    client: "certbot",
    link: "www.a.test",
    cert: "live/a.test/cert.pem",
    omitted: /a.test.conf: not carried over: renew_hook/,
  },
  { client: "dehydrated", link: "d.test", cert: "certs/shop/cert.pem", omitted: /^$/ },
])("what the real $client wrote carries over", async ({ client, link, cert, omitted }) => {
  const site = createSite();
  const source = `${home}/${client}`;
  const [untouched, orders, accounts] = [fingerprint(source), pebble.orders(), registered()];

  const first = await site.acmake(`import ${client} ${source} --batch`);
  expect(first).toMatchObject({ status: 0, stderr: expect.stringMatching(omitted) });
  expect(first.stdout).toContain(`added   account: ${pebble.directory}`);
  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: "" });
  expect(site.live(link).serial).toBe(serialOf(`${source}/${cert}`));
  expect(statSync(site.path(`live/${link}/privkey`)).mode & 0o777).toBe(0o600);

  const state = () => site.fingerprint("accounts", "certs", "conf", "desired", "keys", "live");
  const imported = state();
  const second = await site.acmake(`import ${client} ${source} --batch`);
  expect(second).toMatchObject({ status: 0, stdout: first.stdout.replaceAll("added  ", "present") });
  expect(state()).toEqual(imported);
  expect(await site.acmetool("reconcile")).toMatchObject({ status: 0, stderr: "" });
  expect(pebble.orders()).toBe(orders);

  // nginx holds port 80, so only the webroot can answer. No terms are agreed to, so only the old account can order.
  expect(await site.acmake(`reconcile --force ${link} --batch`)).toMatchObject({ status: 0 });
  expect(site.live(link).serial).not.toBe(serialOf(`${source}/${cert}`));
  expect(registered()).toBe(accounts);
  expect(fingerprint(source)).toEqual(untouched);
});

test("import-le reads /etc/letsencrypt, and gives the RSA twin of a certificate a label", async () => {
  cpSync(`${home}/certbot`, "/etc/letsencrypt", { recursive: true, verbatimSymlinks: true });
  // Later versions of certbot keep a profile here. The certificate has it already, and needs no replacing.
  const twin = "/etc/letsencrypt/renewal/twin.conf";
  write(twin, readFileSync(twin, "utf8").replace("[renewalparams]\n", "$&required_profile = tlsserver\n"));
  const first = "/etc/letsencrypt/renewal/a.test.conf";
  write(first, readFileSync(first, "utf8").replace("[renewalparams]\n", "$&preferred_profile = shortlived\n"));
  const site = createSite();
  expect(await site.acmake("import-le")).toMatchObject({ status: 0 });
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect(site.live("a.test").serial).toBe(serialOf(`${home}/certbot/live/a.test/cert.pem`));
  expect(site.live("a.test:rsa").serial).toBe(serialOf(`${home}/certbot/live/twin/cert.pem`));
  expect(targetsOf(site).find(({ label }) => !label).request).toMatchObject({
    key: { type: "ecdsa", reuse: true },
    "preferred-profile": "shortlived",
  });
});

test("a damaged certificate is reported, and the others are imported", async () => {
  const source = scratch();
  cpSync(`${home}/certbot`, source, { recursive: true, verbatimSymlinks: true });
  write(`${source}/archive/a.test/privkey1.pem`, keyPem(createKey()));
  const twin = `${source}/renewal/twin.conf`;
  const edited = readFileSync(twin, "utf8").replace("= webroot", "= dns-route53");
  write(twin, `renew_before_expiry = 20 days\n${edited}`);

  const site = createSite();
  const { status, stderr } = await site.acmake(`import certbot ${source}`);
  expect(status).toBe(1);
  expect(stderr).toMatch(/a.test\/privkey.pem: this is not the key of/);
  expect(stderr).toMatch(/twin.conf: not carried over: the dns-route53 authenticator\n.*request.challenge.dns/);
  expect(targetsOf(site)).toMatchObject([
    { satisfy: { margin: 20 }, request: { key: { type: "rsa" }, challenge: { types: ["dns-01"] } } },
  ]);
});

test("dehydrated's configuration is read and never run", async () => {
  const source = scratch();
  const marker = `${source}/ran`;
  const lines = [`CA=${pebble.directory}`, `touch ${marker}`, `RENEW_DAYS="$(touch ${marker})"`];
  const block = ["if false; then", "  PRIVATE_KEY_RENEW=no", "fi", "HOOK=/usr/local/bin/dns-hook"];
  write(`${source}/config`, [...lines, ...block].join("\n"));
  write(`${source}/domains.txt`, "*.new.test > star\n");
  write(`${source}/certs/star/config`, "CHALLENGETYPE='dns-01'\n");
  write(`${source}/certs/gone.test/cert.pem`, "");

  const site = createSite();
  const { status, stderr } = await site.acmake(`import dehydrated ${source}`);
  expect([status, existsSync(marker)]).toEqual([0, false]);
  expect(stderr).toMatch(/config: not carried over: shell code.*lines 2, 3, 4, 5, 6\)/);
  expect(stderr).toContain("will run /usr/local/bin/dns-hook");
  expect(stderr).toMatch(/gone.test: not carried over/);
  const dns = { provider: "exec", style: "dehydrated", command: "/usr/local/bin/dns-hook" };
  expect(targetsOf(site)).toEqual([
    {
      satisfy: { names: ["*.new.test"] },
      request: { provider: pebble.directory, challenge: { types: ["dns-01"], dns } },
    },
  ]);
});

test.each(["certbot", "dehydrated", "acme.sh", "lego"])("a directory that is not %s's is refused", async (client) => {
  const site = createSite();
  const refusal = { status: 1, stderr: expect.stringContaining("found no account or certificate") };
  expect(await site.acmake(`import ${client} ${www}`)).toMatchObject(refusal);
  expect(site.list(".")).toEqual([]);
});

test("a key imported from a pipe outlasts cull, and can be pinned", async () => {
  const site = createSite(pebble);
  const key = createKey();
  const file = write(`${site.root}/key.pem`, key.export({ type: "pkcs8", format: "pem" }).replaceAll("\n", "\r\n"));
  const wrapper = ["sh", "-c", `cat ${file} | "$@"`, "sh"];
  expect(await site.acmake("import-key /dev/stdin", { wrapper })).toMatchObject({
    status: 0,
    stdout: `${stateId(key)}\n`,
  });
  expect(await site.acmake("cull")).toMatchObject({ status: 0 });

  site.target("k.test", ["k.test"], { key: { id: stateId(key) }, challenge: { "webroot-paths": [webroot] } });
  expect(await site.acmake("--batch")).toMatchObject({ status: 0 });
  expect(site.live("k.test").keyId).toBe(stateId(key));
});

test("an account key in JWK or PEM form goes where acmetool puts it, and is used", async () => {
  const find = async (name) => (await run(`find ${home} -name ${name}`)).stdout.trim();
  const accounts = registered();
  for (const command of [
    `import-jwk-account ${pebble.directory} ${await find("private_key.json")}`,
    `import-pem-account ${pebble.directory} ${await find("account_key.pem")}`,
  ]) {
    const [site, reference] = [createSite(), createSite()];
    const { stdout } = await site.acmake(command);
    expect(await reference.acmetool(command)).toMatchObject({ status: 0 });
    expect(site.read(`${stdout.trim()}/privkey`)).toBe(reference.read(`${stdout.trim()}/privkey`));

    site.write("conf/webroot-path", webroot);
    expect(await site.acmake(`want j.test --provider ${pebble.directory} --batch`)).toMatchObject({ status: 0 });
    expect(readlinkSync(site.path("live/j.test/account"))).toBe(`../../${stdout.trim()}`);
  }
  expect(registered()).toBe(accounts);
});

test("a file that is no usable key is refused without being quoted", async () => {
  const site = createSite();
  const key = createKey();
  const encrypted = key.export({ type: "pkcs8", format: "pem", cipher: "aes-128-cbc", passphrase: "x" });
  for (const [command, contents, cause] of [
    ["import-key", encrypted, /the key is encrypted/],
    [`import-pem-account ${pebble.directory}`, labTls.cert, /not a readable private key/],
    [`import-jwk-account ${pebble.directory}`, '{"kty": "EC", "d": hunter2', /not an RSA or ECDSA private key/],
    [`import-jwk-account ${pebble.directory}`, '{"kty": "RSA", "d": "hunter2"}', /incomplete/],
  ]) {
    const { status, stderr } = await site.acmake(`${command} ${write(`${site.root}/file`, contents)}`);
    expect([status, stderr]).toEqual([1, expect.stringMatching(cause)]);
    expect(stderr).not.toContain("hunter2");
  }
  expect(site.list(".")).toEqual([]);
});
