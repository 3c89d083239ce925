// Under a real systemd, in Debian's acmetool.service and in acmake's own unit: each feature works, or a hint names lines that make it work.
import { existsSync, readFileSync, renameSync, rmSync, statSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import { nsAddress, startBind } from "../lab/bind.ts";
import { writeHook } from "../lab/hooks.ts";
import { ACMAKE, CHECKOUT, cleanUp, createSite, labTls, NODE, run, startPebble, write } from "../lab/index.ts";
import { ACME_SH } from "../lab/paths.ts";
import { startPostfix } from "../lab/postfix.ts";
import { startReceiver } from "../lab/receiver.ts";
import { shipHooks, writeForTest } from "../lab/shipped.ts";
import { bootSystemd } from "../lab/systemd.ts";

const [DEBIAN, OWN] = ["acmetool.service", "acmake.service"];
const [DAEMON, WWW_DATA] = [1, 33];

const [bind, pebble, postfix] = await Promise.all([
  startBind({ "example.com": ["ns1"] }),
  startPebble({ env: { PEBBLE_AUTHZREUSE: "0" } }),
  startPostfix(),
]);
write(`/etc/systemd/system/${OWN}`, readFileSync(`${CHECKOUT}/packaging/systemd/${OWN}`));
const machine = await bootSystemd();
await run(`ip address add ${nsAddress(5)}/8 dev lo`);
await bind.update("add *.example.com 60 A 127.0.0.1", "add _acme-challenge.listen.example.com 60 NS ns5.lab");

/** Has `unit` run acmake on the site, with `settings` added. Returns a function that starts it, with yet more. */
function service(site, settings = [], { unit = DEBIAN, args = "reconcile", node = NODE } = {}) {
  const lines = [
    "[Service]",
    "ExecStart=",
    `ExecStart=${node} ${ACMAKE} --batch ${args}`,
    `Environment=SSL_CERT_FILE=${labTls.rootFile} ACME_STATE_DIR=${site.state} ACME_HOOKS_DIR=${site.hooks}`,
    `ReadWritePaths=${site.root}`,
    "SyslogIdentifier=under-test",
    ...settings,
  ];
  const configure = (more) => {
    lines.push(...more);
    writeForTest(`/etc/systemd/system/${unit}.d/test.conf`, `${lines.join("\n")}\n`);
  };
  configure([]);
  return async (more = []) => {
    configure(more);
    const { status, log } = await machine.runUnit(unit);
    // The rest is systemd's, or sudo's.
    const said = log.split("\n").filter((line) => /^(acmake: | {2}(?!.*COMMAND=))/.test(line));
    return { status, said: said.join("\n") };
  };
}

/** The lines that hints ask for. */
function advised(said) {
  const lists = [...said.matchAll(/systemctl edit \w+\.service", and under \[Service\] add[^:]*: ([^;\n]+)/g)];
  return [...new Set(lists.flatMap(([, list]) => list.split(/ ?\(\d+\) /).filter(Boolean)))].sort();
}

const QUIET = { status: 0, said: "" };
const copy = (path, more) => ({ path, contents: ["privkey", "fullchain"], ...more });
const installing = (site, name, ...install) => site.write(`desired/${name}`, { satisfy: { names: [name] }, install });
const inMachine = (site, args) => site.acmake(args, { wrapper: machine.enter });

async function startSystemNginx(servers) {
  write("/etc/nginx/nginx.conf", `pid /run/nginx.pid; user www-data; events {} http { ${servers} }`);
  await machine.shell("systemctl start nginx");
  cleanUp(() => machine.shell("systemctl stop nginx"));
}

test.each([DEBIAN, OWN])(
  "%s lets every challenge, copies, the shipped hooks, logs and a heartbeat work",
  async (unit) => {
    const site = createSite(pebble);
    const pem = `${site.root}/mail.pem`;
    await site.seed(["www.example.com"], { notBefore: "-80d", notAfter: "10d" });
    installing(site, "www.example.com", copy(pem, { owner: "daemon" }));
    const exec = writeHook(
      `${site.root}/dns`,
      bind.updateScript("$([ $1 = present ] && echo add || echo delete) $2 0 TXT $3"),
    );
    const env = write(`${site.root}/dns.env`, `NSUPDATE_SERVER=${nsAddress(1)}\nNSUPDATE_KEY=${bind.keyFile}\n`, 0o600);
    const challenges = {
      alpn: { types: ["tls-alpn-01"] },
      rfc2136: { types: ["dns-01"], dns: { provider: "rfc2136", server: nsAddress(1), "key-file": bind.keyFile } },
      listen: { types: ["dns-01"], dns: { provider: "listen" } },
      // Its records have a TTL of a minute, so each unit has a name of its own.
      [unit.replace(".", "-")]: {
        types: ["dns-01"],
        dns: { provider: "acme.sh", service: "nsupdate", home: ACME_SH, "env-file": env },
      },
      exec: { types: ["dns-01"], dns: { provider: "exec", command: exec } },
    };
    for (const [name, challenge] of Object.entries(challenges))
      site.target(name, [`${name}.example.com`], { challenge });
    site.write("conf/perm", "keys 0640 0750 root daemon\n");
    const heartbeat = await startReceiver({ tls: true });
    site.write("conf/alerts", { heartbeat: { url: heartbeat.url } }, 0o600);
    shipHooks(site, "haproxy", "pkcs12", "reload");
    writeForTest("/etc/default/acme-pkcs12", "PKCS12_OWNER=daemon:daemon PKCS12_MODE=0640\n");
    // The look for timers must not trip over what the unit hides.
    await machine.shell("ln -sf /root/backup.sh /etc/cron.daily/backup");
    const hook = site.recordingHook();
    const live = site.path("live/www.example.com");
    await startSystemNginx(`server { listen 80; location /.well-known/acme-challenge/ { alias /run/acme/acme-challenge/; } }
    server { listen 8443 ssl; ssl_certificate ${live}/fullchain; ssl_certificate_key ${live}/privkey; }`);

    const args = `reconcile --xlog.file=${site.root}/log --xlog.syslog --xlog.journal --xlog.severity=info`;
    const more = ["UMask=0077", "ProtectProc=invisible", "ProcSubset=pid", "SystemCallFilter=@system-service @pkey"];
    const since = Date.now() / 1000;
    const start = service(site, more, { unit, args: `${args} --xlog.stderrseverity=notice` });
    expect(await start()).toEqual(QUIET);
    expect(site.list("live")).toHaveLength(6);
    expect(readFileSync(pem, "utf8")).toContain(site.read("live/www.example.com/cert"));
    expect(statSync(pem)).toMatchObject({ uid: DAEMON, mode: 0o100600 });
    expect(statSync(site.path(".pkcs12/www.example.com.p12"))).toMatchObject({ uid: DAEMON, mode: 0o100640 });
    expect(statSync(`${live}/privkey`)).toMatchObject({ gid: DAEMON, mode: 0o100640 });
    expect(site.read(".acmake/looks.json")).toMatch(/"fresh":\["[\d.]+:8443"/);
    expect(site.read("../log")).toContain("updated live/www.example.com");
    const journal = await machine.shell(`journalctl -t acmake --since=@${since} -g 'updated live/www' -o cat`);
    expect(journal).toMatch(/^(.+\n){2}$/);

    // Root may not read the copy here, and must still tell a current one from one that was changed.
    const [calls, before] = [hook.calls().length, site.fingerprint(pem)];
    expect(await start()).toEqual(QUIET);
    expect([hook.calls().length, site.fingerprint(pem)]).toEqual([calls, before]);
    write(pem, readFileSync(pem, "utf8").replace("KEY", "key"));
    expect(await start()).toEqual(QUIET);
    expect(readFileSync(pem, "utf8")).not.toContain("key-----");
    expect(heartbeat.take()).toHaveLength(3);
  },
);

test("what the unit forbids is named by check and by the run, and works with the lines that they give", async () => {
  const site = createSite(pebble);
  await machine.shell(`mkdir -p '/srv/100% mail' /srv/www /home/ops /tmp/drop; chown ${WWW_DATA} /srv/*
    cp ${bind.keyFile} /root/tsig.key; ln -s /root/tsig.key /srv/tsig.key; systemctl enable acmetool.timer`);
  cleanUp(() => machine.shell("systemctl disable acmetool.timer"));
  await startSystemNginx("server { listen 80; root /srv/www; }");
  await site.seed(["a.example.com", "b.example.com"]);
  const copies = ["/srv/100% mail/tls.pem", "/tmp/drop/tls.pem"];
  installing(site, "a.example.com", ...copies.map((path) => copy(path)));
  installing(site, "b.example.com", copy(`${site.root}/b.pem`));
  site.target("web.example.com", undefined, {
    challenge: { types: ["http-01"], "webroot-paths": ["/srv/www/.well-known/acme-challenge"] },
  });
  site.target("dns.example.com", undefined, {
    challenge: { types: ["dns-01"], dns: { provider: "rfc2136", server: nsAddress(1), "key-file": "/srv/tsig.key" } },
  });
  site.write("conf/alerts", { mail: "ops@example.com" });
  const hook = site.recordingHook();
  const start = service(site);
  const lines = [
    "CapabilityBoundingSet=CAP_DAC_OVERRIDE",
    "PrivateTmp=no",
    "ProtectHome=read-only",
    'ReadWritePaths="-/srv/100%% mail"',
    "ReadWritePaths=-/srv/www",
    "ReadWritePaths=-/tmp",
    "ReadWritePaths=-/var/spool/postfix/maildrop",
    "RestrictAddressFamilies=AF_NETLINK",
  ];

  const refused = await start();
  expect(refused.status).toBe(1);
  expect(advised(refused.said)).toEqual(lines);
  expect(refused.said).not.toMatch(/as root|\/proc\//);
  expect(hook.calls("live-updated").map(({ stdin }) => stdin)).toEqual(["b.example.com\n"]);
  const checked = await inMachine(site, "check a.example.com web.example.com dns.example.com");
  expect(checked.status).toBe(1);
  expect(advised(checked.stdout)).toEqual(lines);

  // As a run by hand would, this skips the back-off.
  rmSync(site.path(".acmake/failures.json"), { force: true });
  write(site.path("desired/broken"), "satisfy: [");
  const mended = await start(lines);
  expect(mended.said).toMatch(/^acmake: desired\/broken.*(\n {2}.*)*$/);
  expect(site.list("live")).toHaveLength(4);
  for (const path of copies) expect(existsSync(machine.path(path))).toBe(true);
  expect(
    hook
      .calls("live-updated")
      .slice(1)
      .map(({ stdin }) => stdin)
      .join(""),
  ).toContain("a.example.com\n");
  expect((await postfix.take()).map(({ body }) => body).join()).toContain("desired/broken");
  expect(await inMachine(site, "check a.example.com web.example.com dns.example.com")).toMatchObject({ status: 0 });
});

test("the first hint is enough, is no wider than needed, and outlasts a redeploy", async () => {
  const site = createSite(pebble);
  await machine.shell(`install -d -m 750 -o ${WWW_DATA} /home/app; mkdir -p /srv/v1/.well-known/acme-challenge /srv/v2
    ln -s v1 /srv/site; systemctl enable acmetool.timer`);
  cleanUp(() => machine.shell("systemctl disable acmetool.timer; rm -rf /etc/app"));
  await startSystemNginx("server { listen 80; root /srv/site; }");
  await site.seed(["a.example.com"]);
  installing(site, "a.example.com", copy("/home/app/tls.pem"), copy("/etc/app/tls/a.pem"));
  const challenge = { types: ["http-01"], "webroot-paths": ["/srv/site/.well-known/acme-challenge"] };
  site.target("site.example.com", undefined, { challenge });
  const start = service(site);
  const lines = [
    "CapabilityBoundingSet=CAP_DAC_OVERRIDE",
    "ProtectHome=no",
    "ReadWritePaths=-/etc/app/tls",
    "ReadWritePaths=-/srv/site",
  ];

  for (const said of [(await start()).said, (await inMachine(site, "check a.example.com site.example.com")).stdout]) {
    expect.soft(advised(said)).toEqual(lines);
    expect.soft(said).toContain('run "mkdir -p /etc/app/tls", then "systemctl edit');
    expect.soft(said).toContain("add these 2 settings, each on a line of its own: (1) ProtectHome=no (2) Capab");
  }
  await machine.shell("mkdir -p /etc/app/tls; ln -sfn v2 /srv/site; rm -r /srv/v1");
  rmSync(site.path(".acmake/failures.json"), { force: true });
  expect(await start(lines)).toEqual(QUIET);
  expect(site.list("live")).toHaveLength(2);
  await machine.shell("rm /srv/site");
  expect(await start()).toEqual(QUIET);
});

test("check fails for a service that last died without a word from acmake", async () => {
  const site = createSite(pebble);
  await machine.shell("systemctl enable acmetool.timer");
  cleanUp(() => machine.shell("systemctl disable acmetool.timer; systemctl reset-failed"));
  const killed = writeHook(`${site.root}/node`, "kill -KILL $$");
  for (const [settings, node, words] of [
    [["ReadWritePaths=/srv/gone -/srv/spare"], NODE, /226\/NAMESPACE.*\n +hint: make \/srv\/gone again, or put a "-"/],
    [[], "/srv/gone/node", /before acmake could start.*203\/EXEC/],
    [[], killed, /killed by SIGKILL\n +hint: .*journalctl -u acmetool.service/],
  ]) {
    await service(site, settings, { node })();
    expect.soft(await inMachine(site, "check")).toMatchObject({ status: 1, stdout: expect.stringMatching(words) });
  }
});

test("a hook that the unit hinders gets the line that it needs, and the reload hook blames no configuration", async () => {
  const site = createSite(pebble);
  await site.seed(["a.example.com"], { live: false });
  await machine.shell("mkdir -p /srv/out /home/ops; touch /home/ops/settings");
  await startSystemNginx("server { listen 80; }");
  const hooks = {
    writes: "cp /etc/hosts /srv/out/hosts",
    reads: "cat /home/ops/settings",
    signals: `/bin/kill -0 $(pgrep -nu www-data nginx)`,
    switches: "setpriv --reuid=daemon true",
    lists: "ip address >/dev/null",
    chroots: "chroot / true",
    hurries: "nice -n -5 true",
    lingers: "sleep 60 >/dev/null 2>&1 &",
  };
  for (const [name, line] of Object.entries(hooks)) site.hook(name, `[ "$1" = live-updated ] || exit 42\n${line}`);
  shipHooks(site, "reload");
  const failingReload = "/etc/systemd/system/nginx.service.d/test.conf";
  writeForTest(failingReload, "[Service]\nExecReload=\nExecReload=/bin/false\n");
  const start = service(site);

  const { said } = await start();
  expect(advised(said)).toEqual([
    "CapabilityBoundingSet=CAP_KILL",
    "CapabilityBoundingSet=CAP_SETUID CAP_SETGID",
    "CapabilityBoundingSet=CAP_SYS_CHROOT",
    "CapabilityBoundingSet=CAP_SYS_NICE",
    "KillMode=process",
    "ProtectHome=read-only",
    "ReadWritePaths=-/srv/out",
    "RestrictAddressFamilies=AF_NETLINK",
  ]);
  expect(said).toMatch(/could not reload nginx.*\n.*run "nginx -t" in a shell\n.*\n {2}hint: put right/);
  rmSync(failingReload);
  cleanUp(() => machine.shell(`systemctl kill ${DEBIAN} || true`));
  expect(await start(advised(said))).toEqual(QUIET);
});

test("acmake's own unit hinders no webroot, copy, secret, mail or usual hook, and names a stale server", async () => {
  const site = createSite(pebble);
  await machine.shell(`install -d -m 750 -o ${WWW_DATA} /home/site /tmp/own; cp ${bind.keyFile} /root/own.key`);
  await site.seed(["old.example.com"], { notBefore: "-80d", notAfter: "10d" });
  await machine.shell(`cp -rL ${site.path("live/old.example.com")} /srv/old`);
  await startSystemNginx(`server { listen 80; root /home/site; }
    server { listen 8443 ssl; ssl_certificate /srv/old/fullchain; ssl_certificate_key /srv/old/privkey; }`);
  site.write("desired/old.example.com", {
    request: { challenge: { types: ["http-01"], "webroot-paths": ["/home/site/.well-known/acme-challenge"] } },
    install: ["/usr/local/own.pem", "/tmp/own/tls.pem"].map((path) => copy(path, { owner: "daemon" })),
  });
  site.target("secret.example.com", undefined, {
    challenge: { types: ["dns-01"], dns: { provider: "rfc2136", server: nsAddress(1), "key-file": "/root/own.key" } },
  });
  site.write("conf/alerts", { mail: "ops@example.com" });
  const usual = `set -e; nginx -qt; nginx -s reload 2>/dev/null; su -s /bin/sh daemon -c true; sudo -u daemon true
    ip link set lo up; chroot / true; nice -n -5 true`;
  site.hook("usual", `[ "$1" = live-updated ] || exit 42\n${usual}`);
  site.hook("enters", `[ "$1" = live-updated ] || exit 42\nunshare --mount true`);
  site.hook("mounts", `[ "$1" = live-updated ] || exit 42\nmount -o remount,rw /run/lock`);
  const start = service(site, [], { unit: OWN });

  const { said } = await start();
  expect(said.match(/^acmake: .*/gm)).toEqual([
    expect.stringContaining("enters: live-updated hook"),
    expect.stringContaining("mounts: live-updated hook"),
    expect.stringMatching(/old\.example\.com: .*nginx/),
  ]);
  expect(said.match(/forbids namespaces and mounts/g)).toHaveLength(2);
  expect(site.list("live")).toHaveLength(2);
  expect(await machine.shell("stat -c %U /usr/local/own.pem /tmp/own/tls.pem")).toBe("daemon\ndaemon\n");
  expect((await postfix.take()).map(({ body }) => body).join()).toContain("RestrictNamespaces=no");
  await machine.shell(`cp -rLT ${site.path("live/old.example.com")} /srv/old`);
  expect(await start(advised(said))).toEqual(QUIET);
  await postfix.take();
});

test("a hook that exits 0 although HAProxy could not chroot gets the lines for that", async () => {
  const site = createSite(pebble);
  await site.seed(["a.example.com"]);
  const settings = "global\n chroot /srv\ndefaults\n timeout client 1s\nfrontend x\n bind 127.0.0.1:8999\n";
  const config = write(`${site.root}/haproxy.cfg`, settings);
  // HAProxy calls chroot after it has left for the background, so the hook waits for it to close its output.
  site.hook("balancer", `haproxy -D -f ${config} -p /run/balancer.pid 2>&1 | cat; kill $(cat /run/balancer.pid) || :`);
  const narrowed = ["CapabilityBoundingSet=~CAP_SYS_CHROOT", "SystemCallFilter=~chroot"];
  const start = service(site, narrowed, { unit: OWN, args: "test-notify a.example.com" });

  const { said } = await start();
  expect(advised(said)).toEqual(["CapabilityBoundingSet=CAP_SYS_CHROOT", "SystemCallFilter=chroot"]);
  expect(await start(advised(said))).toEqual(QUIET);
});

test("a DNS program that is off the unit's PATH, or kept from its secret, gets its lines from the run and from check", async () => {
  const site = createSite(pebble);
  await machine.shell(`mkdir -p /root/.local/bin; cp /bin/false /root/.local/bin/lexicon; cp /bin/true /root/dns`);
  renameSync("/usr/bin/lexicon", "/usr/bin/lexicon.away");
  cleanUp(() => renameSync("/usr/bin/lexicon.away", "/usr/bin/lexicon"));
  const want = (name, dns) => site.target(name, [`${name}.example.com`], { challenge: { types: ["dns-01"], dns } });
  want("pipx", { provider: "lexicon", service: "powerdns" });
  want("quiet", { provider: "exec", style: "certbot", command: "cat /root/key; true", "propagation-timeout": "0s" });
  const start = service(site);

  const { said } = await start();
  const [pipx, quiet] = said.split(/^(?=acmake: )/m).sort();
  expect.soft(advised(quiet)).toEqual(["ProtectHome=read-only"]);
  const lines = [expect.stringMatching(/^Environment=PATH=.*:\/root\/.local\/bin$/), "ProtectHome=read-only"];
  expect(advised(pipx)).toEqual(lines);

  rmSync(site.path("desired/quiet"));
  want("config", { provider: "lexicon", service: "powerdns", "config-dir": "/root/.local" });
  want("script", {
    provider: "exec",
    style: "certbot",
    command: "KEY=1 /root/dns -v",
    "cleanup-command": "sh /root/undo",
    "propagation-timeout": "0s",
  });
  site.target("unused", ["unused.example.com"], {
    challenge: { types: ["http-01"], dns: { provider: "exec", command: "/root/unused" } },
  });
  await machine.shell("touch /root/undo /root/unused; systemctl enable acmetool.timer");
  cleanUp(() => machine.shell("systemctl disable acmetool.timer"));
  const env = { PATH: "/root/.local/bin:/usr/bin" };
  const { stdout } = await site.acmake("check", { env, wrapper: machine.enter });
  for (const need of ["read /root/.local", "run /root/dns", "read /root/undo", "run /root/.local/bin/lexicon"])
    expect.soft(stdout).toContain(need);
  expect(advised(stdout)).toEqual(lines);
  expect(stdout).not.toContain("/root/unused");

  for (const path of ["desired/config", "desired/script", "desired/unused", ".acmake/failures.json"])
    rmSync(site.path(path), { force: true });
  expect((await start(advised(stdout))).said).toContain("lexicon could not create the TXT record");
});

test("another user than root is given the lines that let a hook run through sudo", async () => {
  const site = createSite(pebble);
  await site.seed(["a.example.com"]);
  await run(`chown -R daemon ${site.state}`);
  const hook = write(`${site.hooks}/reload`, '#!/bin/sh\n[ "$(id -u)" = 0 ]\n', 0o4755);
  writeForTest("/etc/sudoers.d/acmake", `daemon ALL=(root) NOPASSWD: ${hook}\n`, 0o440);
  const start = service(site, ["User=daemon"], { unit: OWN, args: "test-notify a.example.com" });

  const { said } = await start();
  expect(said).not.toMatch(/sudoers|User=root/);
  expect(await start(advised(said))).toEqual(QUIET);
});

test("a run that outlasts TimeoutStartSec says so, alerts, and leaves its order to the next", async () => {
  const site = createSite(pebble, { challenge: { types: ["dns-01"] } });
  site.target("slow.example.com");
  const webhook = await startReceiver();
  site.write("conf/alerts", { webhook: { url: webhook.url } }, 0o600);
  // The limit has to strike during the wait however busy the machine is, so the hook shortens it from within.
  const dropIn = `/etc/systemd/system/${DEBIAN}.d/timeout.conf`;
  writeForTest(dropIn, "");
  site.hook(
    "dns",
    `[ "$1" = challenge-dns-start ] || exit 42
    if [ -s ${dropIn} ]; then ${bind.updateScript("add _acme-challenge.$2 0 TXT $4")}; exit; fi
    printf '[Service]\\nTimeoutStartSec=1ms\\n' >${dropIn}; systemctl daemon-reload`,
  );
  const start = service(site, [`ReadWritePaths=${dropIn}`]);

  const { said } = await start();
  expect(said).toContain("acmake: systemd stopped the run after 1ms\n");
  expect(advised(said)).toEqual(["TimeoutStartSec=infinity"]);
  expect(
    webhook
      .take()
      .map(({ body }) => body)
      .join(),
  ).toContain("TimeoutStartSec=infinity");
  expect(site.read(".acmake/orders.json")).toContain("slow.example.com");
  write(dropIn, "[Service]\n");
  expect(await start(advised(said))).toEqual(QUIET);
  expect(site.live("slow.example.com").names).toEqual(["slow.example.com"]);
});

test("with no writable code, --jitless works with a CA that has HTTP/2, and names the setting for any other", async () => {
  const site = createSite(pebble);
  site.target("h1.example.com");
  site.target("h2.example.com", undefined, {
    provider: `https://localhost:${pebble.ownPort}/dir`,
    account: { "agree-terms": true },
  });
  site.write("conf/alerts", { mail: "ops@example.com" });
  const mail = [
    "RestrictAddressFamilies=AF_NETLINK",
    "ReadWritePaths=/var/spool/postfix",
    "SupplementaryGroups=postdrop",
  ];
  const start = service(site, ["MemoryDenyWriteExecute=yes", ...mail], { node: `${NODE} --jitless` });

  const { said } = await start();
  expect(said).toMatch(/^acmake: desired\/h1.example.com: .*WebAssembly.*\n {2}hint: .*--jitless.*$/);
  expect(advised(said)).toEqual(["MemoryDenyWriteExecute=no"]);
  expect(site.list("live")).toEqual(["h2.example.com"]);
  expect(site.exists(".acmake/failures.json")).toBe(false);
  expect((await postfix.take()).map(({ body }) => body).join()).toContain("MemoryDenyWriteExecute=no");
});

test("check names the settings under which Node cannot start", async () => {
  const site = createSite(pebble);
  service(site, ["MemoryDenyWriteExecute=yes", "SystemCallFilter=@system-service"]);
  await machine.shell("systemctl enable acmetool.timer; systemctl daemon-reload");
  cleanUp(() => machine.shell("systemctl disable acmetool.timer"));
  const filter = process.arch === "x64" ? ["SystemCallFilter=@pkey"] : [];
  expect(advised((await inMachine(site, "check")).stdout)).toEqual(["MemoryDenyWriteExecute=no", ...filter]);
});

test("a dynamic user renews in a state directory that is a symlink, once it may have port 80", async () => {
  const site = createSite(pebble);
  site.target("dynamic.example.com", undefined, { challenge: { types: ["http-01"] } });
  await machine.shell(`mkdir -m 700 -p /var/lib/private; cp -r ${site.state} /var/lib/private/dynamic`);
  const settings = ["DynamicUser=yes", "StateDirectory=dynamic", "Environment=ACME_STATE_DIR=/var/lib/dynamic"];
  const start = service(site, settings);

  const { said } = await start();
  expect(advised(said)).toEqual(["AmbientCapabilities=CAP_NET_BIND_SERVICE"]);
  rmSync("/var/lib/dynamic/.acmake/failures.json", { force: true });
  expect(await start(advised(said))).toEqual(QUIET);
  expect(existsSync("/var/lib/dynamic/live/dynamic.example.com/cert")).toBe(true);
});

test("a state directory in /tmp is not made anew where nobody sees it", async () => {
  const { status, said } = await service(createSite(pebble), ["Environment=ACME_STATE_DIR=/tmp/state"])();
  expect([status, advised(said)]).toEqual([
    1,
    ["CapabilityBoundingSet=CAP_DAC_OVERRIDE", "PrivateTmp=no", "ReadWritePaths=-/tmp"],
  ]);
});

test("hidden hooks and private users are blamed on the unit, and what is read-only for everyone is not", async () => {
  const site = createSite(pebble);
  await site.seed(["a.example.com"]);
  await machine.shell(
    "mkdir /srv/disk /srv/bound; mount -t tmpfs -o ro tmpfs /srv/disk; mount -o bind,ro /srv/bound /srv/bound",
  );
  const given = copy(`${site.root}/a.pem`, { owner: "daemon" });
  installing(site, "a.example.com", given, copy("/srv/disk/a.pem"), copy("/srv/bound/a.pem"));
  const settings = ["Environment=ACME_HOOKS_DIR=/home/hooks", "ProtectHome=tmpfs", "PrivateUsers=yes"];
  const { said } = await service(site, settings)();
  expect(advised(said)).toEqual(["PrivateUsers=no", "ProtectHome=read-only"]);
  expect(said.match(/a\.pem: cannot be written: read-only.*\n {2}hint: mount the file system/g)).toHaveLength(2);
});

test("the setting is named for a server that the unit cannot reach", async () => {
  const site = createSite(pebble);
  site.write("conf/alerts", { webhook: { url: (await startReceiver()).url } }, 0o600);
  const { said } = await service(site, ["PrivateNetwork=yes"], { args: "test-alert" })();
  expect(advised(said)).toEqual(["PrivateNetwork=no"]);
});

test("without systemd, as in a container, root is told what it lacks", async () => {
  const site = createSite(pebble);
  await site.seed(["a.example.com"]);
  await run(`chown -R daemon ${site.state}`);
  const { status, stderr } = await site.acmake("--batch", { wrapper: "setpriv --bounding-set=-all,+chown" });
  expect(status).toBe(1);
  expect(stderr).toContain("hint: whatever started acmake leaves root without CAP_DAC_OVERRIDE;");
});

test("an Exim that could not become root again to deliver is told only to queue", async () => {
  const site = createSite(pebble);
  site.write("conf/alerts", { mail: "ops@example.com" });
  symlinkSync(writeHook(`${site.root}/exim4`, `echo "$@" >>${site.root}/calls`), `${site.root}/sendmail`);
  const env = { PATH: `${site.root}:/usr/bin` };
  for (const wrapper of ["setpriv --no-new-privs", []]) await site.acmake("test-alert", { env, wrapper });
  expect(site.read("../calls")).toBe("-i -Facmake -odq ops@example.com\n-i -Facmake ops@example.com\n");
});

test("a hook that everyone can write to is refused, although the unit makes its disk read-only", async () => {
  const site = createSite(pebble);
  await machine.shell("mkdir /srv/hooks && mount -t tmpfs -o mode=755 none /srv/hooks");
  cleanUp(() => machine.shell("umount /srv/hooks"));
  await machine.shell("install -m 777 /bin/true /srv/hooks/open");
  const { said } = await service(site, [], { args: "reconcile --hooks /srv/hooks" })();
  expect(said).toContain("open: everyone can write to this hook");
});
