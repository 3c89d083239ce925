// The Debian package on a clean Debian 12, which systemd has booted.
import { appendFileSync, readFileSync } from "node:fs";
import { beforeAll, expect, inject, test } from "vitest";
import {
  CHECKOUT,
  canReplace,
  labTls,
  PEBBLE_TERMS,
  parseChain,
  request,
  run,
  scratch,
  servedCertificate,
  startDns,
  startPebble,
  waitFor,
  write,
} from "../lab/index.ts";
import { CACHE } from "../lab/paths.ts";
import { bootSystemd } from "../lab/systemd.ts";

const installed = inject("installed");
const [image, debs] = [scratch("image"), scratch("debs")];
const [deb, newer] = [`${debs}/acmake.deb`, `${debs}/newer.deb`];
await startDns();
const pebble = await startPebble({ ari: true });

beforeAll(async () => {
  expect(await waitFor(() => readFileSync(`${installed}/outcome`, "utf8"), "8m")).toBe("installed");
  const script = `tar -C ${image} -xpf ${CACHE}/debian-12.tar
    dpkg-deb --raw-extract ${installed}/acmake.deb files
    dpkg-deb -Znone --build files ${deb}
    sed -i 's/^Version: .*/&+1/' files/DEBIAN/control
    dpkg-deb -Znone --build files ${newer}`;
  expect(await run(["sh", "-ec", script], { cwd: debs })).toMatchObject({ status: 0 });
  appendFileSync(`${image}/etc/ssl/certs/ca-certificates.crt`, labTls.root);
}, 600_000);

async function boot() {
  const machine = await bootSystemd(image);
  const apt = (words) => machine.shell(`apt-get -y ${words}`);
  const state = async (unit) => (await machine.run(`systemctl is-enabled ${unit}; systemctl is-active ${unit}`)).stdout;
  const quickstart = (answers = {}, flags = "") => {
    const file = write(`${scratch()}/answers`, {
      [`acme-agreement:${PEBBLE_TERMS}`]: true,
      "acmetool-quickstart-choose-server": pebble.directory,
      "acmetool-quickstart-install-cronjob": true,
      ...answers,
    });
    return machine.shell(`acmake quickstart --batch --response-file ${file} ${flags}`);
  };
  const ownUnits = async () => (await machine.run("cd /etc/systemd/system && ls -d acmake* /etc/cron.d/acm*")).stdout;
  return { ...machine, apt, state, quickstart, ownUnits };
}

test("lintian finds nothing, and the package has its manual, completions, hooks and licences", async () => {
  const lintian = await run(`lintian --allow-root --display-info --pedantic ${installed}/acmake.deb`);
  expect(lintian).toMatchObject({ status: 0, stdout: "" });

  const share = `${debs}/files/usr/share`;
  const read = (path) => readFileSync(`${share}/${path}`, "utf8");
  expect((await run(`man -M ${share}/man acmake`)).stdout).toContain("make for TLS certificates");
  expect(read("bash-completion/completions/acmake")).toMatch(/^complete .* acmake/m);
  expect(read("zsh/vendor-completions/_acmake")).toMatch(/^#compdef acmake/);
  expect(await run(`diff -r ${share}/acmake/hooks ${CHECKOUT}/hooks`)).toMatchObject({ status: 0 });
  const { dependencies } = JSON.parse(readFileSync(`${CHECKOUT}/package.json`, "utf8"));
  for (const [name, version] of Object.entries(dependencies)) {
    const alias = /^npm:(.+)@(.+)/.exec(version);
    expect(read("doc/acmake/copyright")).toContain(`\n${alias ? `${alias[1]} ${alias[2]}` : `${name} ${version}`} (`);
  }
  expect(read("doc/acmake/copyright")).toMatch(/Node\.js contributors.*V8.*OpenSSL/s);
});

test("systemd rates the renewal at 5.0 or better, and the redirector at 3.0", async () => {
  for (const [unit, threshold] of [
    ["acmake", 50],
    ["acmake-redirector", 30],
  ]) {
    const file = `${debs}/files/usr/lib/systemd/system/${unit}.service`;
    expect(await run(`systemd-analyze security --offline=true --threshold=${threshold} ${file}`)).toMatchObject({
      status: 0,
    });
  }
});

test("it takes over from certbot, renews under its own unit, and keeps every key through upgrade and purge", async () => {
  const host = await boot();
  const certbot = async () => {
    await host.shell(`certbot certonly -n --agree-tos --register-unsafely-without-email --force-renewal \
      --server ${pebble.directory} --webroot -w /var/www/html -d a.test`);
    const [leaf] = parseChain(await host.shell("cat /etc/letsencrypt/live/a.test/cert.pem"));
    return canReplace(leaf) ? leaf : certbot();
  };
  const first = await certbot();
  await host.shell("systemctl disable --now certbot.timer");

  expect(await host.apt(`install ${deb}`)).toContain("Do not purge the acmetool package");
  expect(await host.run("command -v node nodejs")).toMatchObject({ stdout: "" });
  expect(await host.state("acmake.timer")).toBe("enabled\nactive\n");
  await host.shell("acmake import certbot && acmake");
  expect(await host.quickstart()).toContain("Kept the job in /usr/lib/systemd/system/acmake.timer");
  expect(await host.ownUnits()).toBe("");

  const live = "/var/lib/acme/live/a.test";
  const tls = `listen 443 ssl; ssl_certificate ${live}/fullchain; ssl_certificate_key ${live}/privkey;`;
  write(host.path("/etc/nginx/conf.d/tls.conf"), `server { ${tls} }`);
  const copies = ["/etc/ssl/private/a.pem", "/home/app/a.pem", "/usr/local/etc/a.pem"];
  const install = copies.map((path) => ({ path, contents: ["fullchain", "privkey"], owner: "daemon" }));
  const hook = "#!/bin/sh\nrunuser -u daemon -- grep -E '^(NoNewPrivs|Seccomp):' /proc/self/status >/run/confined\n";
  write(host.path("/etc/acme/hooks/watch"), hook, 0o755);
  await host.shell(`systemctl reload nginx && install -d -m 700 -o daemon /home/app && chown -R www-data /var/www/html
    acmake want --no-reconcile a.test --set 'install=${JSON.stringify(install)}'`);
  expect((await waitFor(() => servedCertificate(443, "a.test"))).x509.serialNumber).toBe(first.serialNumber);

  // The CA wants it replaced, and the time has come to ask.
  await pebble.suggest(first, { start: "-2h", end: "-1h" });
  await host.shell("rm /var/lib/acme/.acmake/advice.json");
  expect(await host.runUnit("acmake.service")).toMatchObject({ status: 0 });
  const renewed = await host.shell(`cat ${live}/fullchain ${live}/privkey`);
  const { x509 } = await servedCertificate(443, "a.test", { ca: await pebble.root() });
  expect(x509.serialNumber).toBe(parseChain(renewed)[0].serialNumber);
  expect(x509.serialNumber).not.toBe(first.serialNumber);
  for (const path of copies)
    expect(await host.shell(`stat -c '%U %a' ${path}; cat ${path}`)).toBe(`daemon 600\n${renewed}`);
  expect(await host.shell("cat /run/confined")).toBe("NoNewPrivs:\t0\nSeccomp:\t2\n");
  expect(await host.shell("acmake show a.test")).toContain("served at 127.0.0.1:443");
  await host.shell("acmake status --check");

  const keys = () =>
    host.shell("find /var/lib/acme /etc/acme -type f -name privkey -o -name reload | sort | xargs md5sum");
  const before = await keys();
  await host.apt(`install ${newer}`);
  expect(await host.state("acmake.timer")).toBe("enabled\nactive\n");
  expect(await host.runUnit("acmake.service")).toMatchObject({ status: 0 });

  expect(await host.apt("remove acmake")).toContain("no longer renews them");
  expect(await host.state("acmake.timer")).toMatch(/^inactive$/m);
  await host.apt(`install ${newer}`);
  expect(await host.state("acmake.timer")).toBe("enabled\nactive\n");
  write(
    host.path("/etc/cron.d/acmake"),
    "# Written by acmake quickstart (x).\n7 * * * * root /usr/bin/acmake --batch\n",
  );
  await host.apt("purge acmake");
  const [safePurge] = /sed -i .*postrm/.exec(readFileSync(`${CHECKOUT}/docs/migrating.md`, "utf8"));
  await host.shell(`${safePurge} && apt-get -y purge acmetool`);
  expect(await host.shell("find /etc/cron.d /etc/systemd /usr /var/lib/systemd/deb* -name '*acmake*'")).toBe("");
  expect(await keys()).toBe(before);
  await host.shell("systemctl restart nginx");

  await host.apt(`install ${deb}`);
  expect(await host.state("acmake.timer")).toBe("enabled\nactive\n");
});

test("beside a working acmetool it waits for quickstart, which enables its units and copies none", async () => {
  const host = await boot();
  await host.shell("systemctl disable --now nginx && systemctl enable acmetool.timer");
  await host.shell("ln -s ../lib/node_modules/acmake/dist/acmake.cjs /usr/bin/acmake");
  await expect(host.apt(`install ${deb}`)).rejects.toThrow("npm uninstall --global acmake");
  await host.shell("rm /usr/bin/acmake");

  expect(await host.apt(`install ${deb}`)).toContain("acmake.timer was not enabled");
  expect(await host.quickstart()).toMatch(/Kept the job in \S+\/acmetool.timer/);
  await host.apt(`install ${newer}`);
  expect(await host.state("acmake.timer")).toBe("disabled\ninactive\n");

  await host.shell("systemctl disable acmetool.timer");
  const redirector = {
    "acmetool-quickstart-choose-method": "redirector",
    "acmetool-quickstart-install-redirector-systemd": true,
  };
  expect(await host.quickstart(redirector)).toContain("Enabled and started /usr/lib/systemd/system/acmake.timer");
  expect(await host.ownUnits()).toBe("");
  expect(await host.state("acmake-redirector")).toBe("enabled\nactive\n");
  expect(await request("http://localhost/x")).toMatchObject({ status: 308 });
  await host.shell("acmake want --no-reconcile --challenge http-01 b.test");
  expect(await host.runUnit("acmake.service")).toMatchObject({ status: 0 });
  expect(await host.shell("acmetool status")).toContain("b.test");

  // Another state directory must not hide the package's units with its own.
  await host.quickstart({}, "--state /srv/acme");
  expect(await host.ownUnits()).toBe("acmake-2.service\nacmake-2.timer\n");
  expect(await host.runUnit("acmake-2.service")).toMatchObject({ status: 0 });

  const mainPid = () => host.shell("systemctl show --value -p MainPID acmake-redirector");
  const old = await mainPid();
  expect(await host.shell(`cd /proc/${old.trim()}; cat comm; grep CapEff status`)).toMatch(/^acmake\nCapEff:\t0+\n$/);
  await host.apt(`install --reinstall ${newer}`);
  expect([old, "0\n"]).not.toContain(await mainPid());
  await host.apt("purge acmake");
  expect(await mainPid()).toBe("0\n");

  // A directory that only acmetool has used may hold revocations that it never carried out.
  await host.shell("rm -r /var/lib/acme/.acmake /etc/systemd/system/acmake-2.*");
  expect(await host.apt(`install ${deb}`)).toContain("acmake.timer was not enabled");
});
