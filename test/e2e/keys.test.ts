import { expect, test } from "vitest";
import * as lab from "../lab/index.ts";

const dns = await lab.startDns();
const pebble = await lab.startPebble();
const QUIET = { status: 0, stdout: "", stderr: "" };
const failure = (pattern) => ({ status: 1, stderr: expect.stringMatching(pattern) });

test("key.reuse keeps a key, key.id names one, and otherwise each renewal has a new one", async () => {
  const site = lab.createSite(pebble);
  const file = lab.write(`${site.root}/mine.key`, lab.keyPem(lab.createKey("rsa")), 0o600);
  const id = (await site.acmake(["import-key", file])).stdout.trim();
  const names = ["fresh.test", "reuse.test", "pinned.test", "damaged.test"];
  await site.seed(names, { notBefore: "-80d", notAfter: "10d" });
  const before = names.map((name) => site.live(name));
  site.target("reuse.test", undefined, { key: { reuse: true } });
  site.target("pinned.test", undefined, { key: { id } });
  site.target("damaged.test", undefined, { key: { reuse: true } });
  for (const file of ["cert", "fullchain"]) site.write(`live/damaged.test/${file}`, "");

  expect(await site.acmake("--batch")).toMatchObject({ status: 0, stderr: expect.not.stringContaining("not reused") });
  const after = names.map((name) => site.live(name));
  expect(after.filter((now, at) => now.id === before[at].id)).toEqual([]);
  expect(after.map(({ keyId }) => keyId)).toEqual([
    expect.not.stringMatching(before[0].keyId),
    before[1].keyId,
    id,
    before[3].keyId,
  ]);
});

test("a key.id that is not there is an error before any order, and the certificate stays", async () => {
  const site = lab.createSite(pebble, { key: { id: lab.stateId("absent") } });
  const [id] = await site.seed(["a.test"], { notBefore: "-80d", notAfter: "10d" });
  const orders = pebble.orders();
  expect(await site.acmake("--batch")).toMatchObject(failure(/desired\/a.test: request.key.id.*import-key/s));
  expect([site.live("a.test").id, pebble.orders()]).toEqual([id, orders]);
});

test("with a csr, the names come from it and no key is stored; a new request is ordered anew", async () => {
  const site = lab.createSite(pebble);
  const csr = `${site.root}/hsm.csr`;
  site.write("desired/hsm", { request: { csr } });
  for (const form of ["PEM", "DER"]) {
    const key = lab.createKey();
    const keyFile = lab.write(`${site.root}/hsm.key`, lab.keyPem(key));
    const names = "-subj /CN=a.test -addext subjectAltName=DNS:a.test,DNS:b.test";
    await lab.run(`openssl req -new -key ${keyFile} ${names} -outform ${form} -out ${csr}`);
    expect(await site.acmake("--batch")).toMatchObject(QUIET);
    expect(site.live("b.test", { privkey: false })).toMatchObject({
      names: ["a.test", "b.test"],
      keyId: lab.stateId(key),
    });
  }
  const issued = pebble.issued();
  expect(await site.acmake("--batch")).toMatchObject(QUIET);
  expect([site.list("keys"), site.list("live/a.test").includes("privkey"), pebble.issued()]).toEqual([
    [],
    false,
    issued,
  ]);

  lab.write(csr, "not a request");
  expect(await site.acmake("--batch")).toMatchObject(failure(/hsm.csr.*not a certificate request/));
});

test("ocsp-must-staple is in the request, and a CA's refusal of it is explained", async () => {
  const shim = await lab.startShim(pebble);
  const site = lab.createSite(shim, { "ocsp-must-staple": true });
  expect(await site.acmake("--batch want a.test")).toMatchObject(QUIET);
  const csr = lab.write(`${site.root}/sent.csr`, Buffer.from(shim.requests("finalize")[0].payload.csr, "base64url"));
  expect((await lab.run(`openssl req -inform DER -in ${csr} -noout -text`)).stdout).toContain("status_request");

  const before = site.fingerprint("live", "certs");
  shim.on("finalize", lab.problem(403, "unauthorized"));
  expect(await site.acmake("reconcile --force a.test")).toMatchObject(failure(/Must-Staple.*remove request.ocsp/s));
  expect([site.fingerprint("live", "certs"), site.list("keys").length]).toEqual([before, 1]);
});

test("nginx starts on a placeholder, which satisfies nothing and never covers a real certificate", async () => {
  const site = lab.createSite(pebble, {
    placeholder: true,
    challenge: { "http-self-test": false, types: ["http-01"] },
  });
  const [expired] = await site.seed(["old.test"], { notBefore: "-90d", notAfter: "-1d" });
  site.target("new.test");
  for (const name of ["old.test", "new.test"]) await dns.servfail(name);
  expect(await site.acmake("--batch")).toMatchObject({ status: 1 });
  const placeholder = site.live("new.test");
  expect(site.live("old.test").id).toBe(expired);

  const live = site.path("live/new.test");
  await lab.startNginx(
    `server { listen 8443 ssl; ssl_certificate ${live}/fullchain; ssl_certificate_key ${live}/privkey; }`,
  );
  expect((await lab.servedCertificate(8443, "new.test")).serial).toBe(placeholder.serial);
  expect(await site.acmake("reconcile new.test")).toMatchObject({ status: 1 });
  expect(site.live("new.test").id).toBe(placeholder.id);

  await dns.clear("servfail", "new.test");
  site.hook("nginx", '[ "$1" = live-updated ] || exit 42; nginx -s reload');
  expect(await site.acmake("reconcile new.test")).toMatchObject({ status: 0 });
  const ca = await pebble.root();
  await lab.waitFor(() => lab.servedCertificate(8443, "new.test", { ca }));
});
