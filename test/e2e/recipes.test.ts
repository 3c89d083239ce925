// What `show --for` prints, pasted into each server. first-site.test.ts does the same with Debian's nginx and Apache.
import { X509Certificate } from "node:crypto";
import { readFileSync, renameSync, rmSync } from "node:fs";
import { expect, test } from "vitest";
import { startApache } from "../lab/apache.ts";
import { startDovecot } from "../lab/dovecot.ts";
import { startHaproxy } from "../lab/haproxy.ts";
import { CHECKOUT, cleanUp, createSite, run, scratch, startNginx, waitFor, write } from "../lab/index.ts";
import { startPostfix } from "../lab/postfix.ts";
import { shell } from "../lab/stock.ts";

const NAMES = ["*.a.test", "a.test", "2001:db8::1"];

/** A state directory with a space in its name, and a certificate whose link has a star. */
async function awkwardSite() {
  const site = createSite({ directory: "https://localhost:14000/dir" });
  await site.seed([NAMES]);
  const serial = new X509Certificate(site.read("live/a.test/cert")).serialNumber;
  const state = `${site.root}/my state`;
  renameSync(site.state, state);
  const show = async (server, options) => {
    const result = await site.acmake(["--state", state, "show", "*.a.test", "--for", server], options);
    expect(result).toMatchObject({ status: 0, stderr: "" });
    return result.stdout;
  };
  return { serial, state, show };
}

async function presented(port, flags = "") {
  const { stdout } = await run(`openssl s_client -connect 127.0.0.1:${port} -servername www.a.test ${flags}`);
  return new X509Certificate(stdout).serialNumber;
}

test.each([
  ["nginx", (lines) => startNginx(`server {\n${lines}}`), 443],
  ["apache", (lines) => startApache(`Listen 443\n${lines}`), 443],
  ["dovecot", (lines) => startDovecot(lines), 993],
  [
    "postfix",
    async (lines) => {
      const postfix = await startPostfix();
      write("/etc/postfix/main.cf", readFileSync("/etc/postfix/main.cf", "utf8") + lines);
      await run("touch -d 2020-01-01 /etc/postfix/main.cf");
      await postfix.reload();
    },
    25,
    "-starttls smtp",
  ],
])("%s presents the certificate with the printed lines", async (server, start, port, flags = "") => {
  const { serial, show } = await awkwardSite();
  await start(await show(server));
  await waitFor(() => presented(port, flags));
  expect(await presented(port, flags)).toBe(serial);
});

test("HAProxy presents it from a copy that the printed command makes, or from the hook's file", async () => {
  cleanUp(() => rmSync("/etc/haproxy/certs", { recursive: true }));
  const { serial, state, show } = await awkwardSite();
  const other = { path: `${scratch()}/it's mine`, contents: ["cert"], mode: "0640" };
  write(`${state}/desired/*.a.test`, { satisfy: { names: NAMES }, install: [other] });
  const first = await show("haproxy");
  await shell(/First run: (.*)/.exec(first)[1]);
  expect(readFileSync(`${state}/desired/*.a.test`, "utf8")).toMatch(/it's mine.*0640.*haproxy/s);
  expect(await show("haproxy")).not.toContain("First run");
  const haproxy = await startHaproxy(`frontend web\n${first}`);
  expect(await presented(443)).toBe(serial);
  await haproxy.stop();

  await run([`${CHECKOUT}/hooks/haproxy`, "live-updated"], { input: "*.a.test\n", env: { ACME_STATE_DIR: state } });
  const byHook = await show("haproxy");
  expect(byHook).toContain("my state/haproxy/");
  await startHaproxy(`frontend web\n${byHook}`);
  expect(await presented(443)).toBe(serial);
});

test("the lines follow the machine and the target, and a server is not left to find out what is missing", async () => {
  const site = createSite();
  await site.seed(["a.test"], { desired: false });
  site.target("new.test");
  site.write("desired/pair", { satisfy: { names: ["new.test"] }, label: "rsa" });
  const bin = scratch();
  write(`${bin}/dovecot`, "#!/bin/sh\necho '2.4.1 (7d8c0e5759)'\n", 0o755);
  await run(["ln", "-s", site.state, `${site.root}/$host`]);
  const [orphan, missing, newer, odd, both, pair] = await Promise.all([
    site.acmake("show a.test --for apache"),
    site.acmake("show new.test --for nginx", { env: { SUDO_USER: "me" } }),
    site.acmake("show a.test --for dovecot", { env: { PATH: bin } }),
    site.acmake(`show a.test --for nginx --state ${site.root}/$host`),
    site.acmake("show a.test --for nginx --json"),
    site.acmake("show new.test:rsa --for apache"),
  ]);
  expect(orphan).toMatchObject({
    stdout: expect.stringContaining("ServerName a.test\n"),
    stderr: expect.stringContaining("not be renewed"),
  });
  expect(missing).toMatchObject({
    stdout: expect.stringContaining("sudo nginx -t"),
    stderr: expect.stringContaining("no certificate yet"),
  });
  expect(newer.stdout).toContain(`ssl_server_key_file = ${site.state}/live/a.test/privkey\n`);
  expect(odd).toMatchObject({ status: 1, stdout: "", stderr: expect.stringContaining("more than a path") });
  expect(both.status).toBe(2);
  expect(pair.stdout).toMatch(/new.test-rsa.conf.*add only the two SSLCertificate lines.*live\/new.test:rsa\/privkey/s);
});
