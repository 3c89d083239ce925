// Cuts a run short at one point after another, from outside, and checks that the next run makes all good.
import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { basename } from "node:path";
import { expect } from "vitest";
import { startDns } from "./dns.ts";
import { scratch } from "./files.ts";
import { listen } from "./net.ts";
import { startPebble } from "./pebble.ts";
import type { Result, Running } from "./process.ts";
import { startShim } from "./shim.ts";
import { killAfter, killBefore } from "./shim-actions.ts";
import type { Shim } from "./shim-types.ts";
import { createSite, type Site } from "./site.ts";
import { labTls } from "./tls.ts";

/** Runs `reconcile --batch` with a fault at its nth point. Gives nothing if the run had fewer points. */
export type Fault = (site: Site, shim: Shim, nth: number) => Promise<Result | undefined>;

interface Calls {
  /** A set of system calls, as strace takes it. */
  trace: string;
  /** How many calls come before acmake's first. */
  skip?: number;
  /** Only the calls on these. */
  paths?(site: Site): string[];
}

// strace counts calls for each thread. So the state directory is written from a pool of one thread, and that is given a
// head start of writes which the main thread, with those for hooks' input and output, never makes up.
const HEAD_START = 50;
const PRELOAD = `const fs = require("node:fs"), fd = fs.openSync("/dev/null", "w");
for (let n = 0; n < ${HEAD_START}; n++) fs.write(fd, ".", 0, () => {});`;

export const WRITES: Calls = { trace: "pwrite64", skip: HEAD_START };
export const RENAMES: Calls = { trace: "/^rename" };
/** These follow a rename, so the change has been made although it seems to fail. */
export const DIRECTORY_SYNCS: Calls = {
  trace: "fsync",
  paths: (site) => [".", ".acmake", "accounts", accountsOf(site), "certs", "keys", "live"].map(site.path),
};

/** `effect` is such as signal=KILL or error=EIO. A `lasting` fault stays from then on. */
export function atSyscall({ trace, skip = 0, paths }: Calls, effect: string, { lasting = false } = {}): Fault {
  return async (site, _, nth) => {
    const log = `${site.root}/strace`;
    const wrapper = [
      ...["strace", "-fqqy", "--seccomp-bpf", "-o", log, "-e", `trace=${trace}`],
      ...["-e", `inject=${trace}:${effect}:when=${skip + nth}${lasting ? "+" : ""}`],
      ...(paths?.(site).flatMap((path) => ["-P", path]) ?? []),
    ];
    const env = { UV_THREADPOOL_SIZE: "1", NODE_OPTIONS: `--require ${site.write("../head-start.cjs", PRELOAD)}` };
    const result = await site.acmake("reconcile --batch", { wrapper, env });
    const calls = readFileSync(log, "utf8")
      .split("\n")
      .filter((line) => line.includes(site.state));
    expect(new Set(calls.map((line) => Number.parseInt(line, 10))).size, "threads that write").toBe(1);
    if (calls.length >= nth) {
      expect(calls[nth - 1]).toMatch(/INJECTED|= \?$|unfinished/);
      return result;
    }
    expect({ points: calls.length, ...result }).toMatchObject({ points: nth - 1, status: 0, stderr: "" });
    return undefined;
  };
}

/** Kills the run while it waits for its nth reply: `before` the CA hears of the request, or `after` it has acted. */
export function atRequest(moment: "before" | "after"): Fault {
  return async (site, shim, nth) => {
    const kill = moment === "before" ? killBefore : killAfter;
    const rule = shim.on(
      "*",
      kill(() => running),
      { skip: nth - 1, times: 1 },
    );
    const running: Running = site.start("reconcile --batch");
    const result = await running.done;
    rule.remove();
    if (rule.hits > 0) return result;
    expect(result.status).toBe(0);
    return undefined;
  };
}

/**
 * An `issuance` starts from a bare conf/target and target, and answers http-01 through a webroot. A `renewal` has an
 * account and a certificate that is due, and answers dns-01 by hook.
 */
export type Scenario = "issuance" | "renewal";

/** Returns how many points there were. `judge` looks at how each run that met the fault ended. */
export type Sweep = (scenario: Scenario, fault: Fault, judge: (result: Result) => void) => Promise<number>;

/** Sweeps may run side by side: each has its own name, webroot and CA. */
export async function prepareSweeps(): Promise<Sweep> {
  // Each of hundreds of runs would otherwise load all the system's roots.
  writeFileSync("/etc/ssl/certs/ca-certificates.crt", labTls.root);
  const dns = await startDns();
  const webroots = scratch("webroots");
  const server = createServer(({ headers, url = "" }, response) => {
    try {
      response.end(readFileSync(`${webroots}/${headers.host?.split(":")[0]}/${basename(url)}`));
    } catch {
      response.writeHead(404).end();
    }
  });
  await listen(server, 80);
  let sweeps = 0;

  return async (scenario, fault, judge) => {
    const name = `${scenario}${++sweeps}.test`;
    const webroot = `${webroots}/${name}`;
    const pebble = await startPebble({ env: { PEBBLE_WFE_NONCEREJECT: "0", PEBBLE_AUTHZREUSE: "0" } });
    const shim = await startShim(pebble);
    const challenge =
      scenario === "issuance"
        ? { types: ["http-01"], "webroot-paths": [webroot] }
        : { types: ["dns-01"], dns: { propagation: "none" } };
    const template = createSite(shim, { challenge });
    if (scenario === "renewal") {
      template.dnsHook(dns);
      expect(await template.acmake("want bystander.test --batch")).toMatchObject({ status: 0 });
      await template.seed([name], { notBefore: "-80d", notAfter: "10d" });
    } else template.target(name);
    const old = scenario === "renewal" ? template.live(name).id : undefined;

    const expectDeployed = (site: Site): void => {
      const { id } = site.live(name);
      expect(id).not.toBe(old);
      expect(site.read("../served")).toContain(id);
    };
    for (let nth = 1; ; nth++) {
      const site = createSite();
      execFileSync("cp", ["-a", template.state, template.hooks, site.root]);
      site.hook("reload", RELOAD);
      const issuedBefore = pebble.issued();
      const result = await fault(site, shim, nth);
      if (!result) return nth - 1;
      try {
        judge(result);
        expect(site.list("live")).toEqual(expect.arrayContaining(template.list("live")));
        for (const link of site.list("live")) site.live(link);
        if (result.status === 0) expectDeployed(site);

        expect(await site.acmake("reconcile --batch")).toMatchObject({ status: 0, stdout: "", stderr: "" });
        expectDeployed(site);
        expect(pebble.issued() - issuedBefore, "certificates issued").toBe(1);
        expect(await dns.lookupTxt(`_acme-challenge.${name}`)).toEqual([]);
        expect([...site.list(webroot), ...site.list(STANDARD_WEBROOT).filter(isTokenOf(shim))]).toEqual([]);
        await expectTidy(site);
      } catch (error) {
        throw new Error(`${scenario}, point ${nth}: ${error}\n${result.stderr}`, { cause: error });
      }
    }
  };
}

/** Notes what a server that reloaded now would serve. */
const RELOAD = `[ "$1" = live-updated ] || exit 42
cd "$ACME_STATE_DIR/live" && read -r name && readlink "$name" >>../../served`;

/** All the sweeps share it. */
const STANDARD_WEBROOT = "/run/acme/acme-challenge";

function isTokenOf(shim: Shim): (token: string) => boolean {
  return (token) => shim.requests("authorization").some(({ reply }) => JSON.stringify(reply ?? "").includes(token));
}

function accountsOf(site: Site): string {
  return `accounts/localhost%3a${/localhost:(\d+)/.exec(site.read("conf/target"))?.[1]}%2fdir`;
}

async function expectTidy(site: Site): Promise<void> {
  expect(site.list("tmp")).toEqual([]);
  const keysInUse = site.list("certs").map((id) => site.live(`../certs/${id}`).keyId);
  expect(site.list("keys")).toEqual(keysInUse.sort());
  expect(site.list(accountsOf(site))).toHaveLength(1);
  for (const ledger of ["orders", "challenges", "notifications", "failures"]) {
    const file = `.acmake/${ledger}.json`;
    expect(site.exists(file) ? JSON.parse(site.read(file)) : {}, file).toEqual({});
  }
  const before = site.fingerprint("live");
  expect(await site.acmetool("reconcile")).toMatchObject({ status: 0 });
  expect(site.fingerprint("live")).toEqual(before);
}
