// Cuts a run short at one point after another, from outside, and checks that the next run makes all good.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { basename } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { startDns } from "./dns.ts";
import { scratch } from "./files.ts";
import { listen } from "./net.ts";
import { prepareNextRuns } from "./next-run.ts";
import { startPebble } from "./pebble.ts";
import type { Result, Running } from "./process.ts";
import { startShim } from "./shim.ts";
import { killAfter, killBefore } from "./shim-actions.ts";
import type { Kind, Shim, ShimRequest } from "./shim-types.ts";
import { createSite, type Site } from "./site.ts";

/** Runs `reconcile --batch` with a fault at its nth point. `met` is false if the run had fewer points. */
export type Fault<Peer = Shim> = (site: Site, peer: Peer, nth: number) => Promise<Result & { met: boolean }>;

interface Calls {
  /** A set of system calls, as strace takes it. */
  trace: string;
  /** Only the calls on these. */
  paths?(site: Site): string[];
}

export const WRITES: Calls = { trace: "pwrite64" };
export const RENAMES: Calls = { trace: "/^rename" };
/** These follow a rename, so the change has been made although it seems to fail. */
export const DIRECTORY_SYNCS: Calls = {
  trace: "fsync",
  paths: (site) => [".acmake", accountsOf(site), "certs", "keys", "live", "../copies"].map(site.path),
};

/**
 * Node writes files from its thread pool, here of one thread. Before acmake starts, this has strace attach to that
 * thread alone, which is quick and makes "the nth call" mean one thing. state-directory.test.ts checks that the main
 * thread writes nothing.
 */
const attach = (args: string[], log: string): string => `
const fs = require("node:fs");
const threads = () => fs.readdirSync("/proc/self/task");
const others = threads();
fs.stat("/", () => {});
const pool = threads().find((thread) => !others.includes(thread));
const log = fs.openSync(${JSON.stringify(log)}, "w");
require("node:child_process").spawn("strace", [...${JSON.stringify(args)}, "-p", pool], { stdio: [0, log, log] }).unref();
while (fs.fstatSync(log).size === 0) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 2);`;

/** `effect` is such as signal=KILL or error=EIO; the call is not carried out. A `lasting` fault stays from then on. */
export function atSyscall({ trace, paths }: Calls, effect: string, { lasting = false } = {}): Fault<unknown> {
  return async (site, _, nth) => {
    const args = [
      ...["-e", `trace=${trace}`, "-e", `inject=${trace}:${effect}:when=${nth}${lasting ? "+" : ""}`],
      ...(paths?.(site).flatMap((path) => ["-P", path]) ?? []),
    ];
    const preload = site.write("../attach.cjs", attach(args, site.path("../strace")));
    const env = { UV_THREADPOOL_SIZE: "1", NODE_OPTIONS: `--require ${preload}` };
    const result = await site.acmake("reconcile --batch", { env });
    expect(site.read("../strace")).toMatch(/^strace: Process \d+ attached/);
    return { ...result, met: result.signal !== null || site.read("../strace").includes("(INJECTED)") };
  };
}

/** The requests that change something at the CA. Any other leaves the same state whether it arrives or not. */
const CHANGES: Kind[] = ["newAccount", "newOrder", "challenge", "finalize"];

/** Kills the run while it waits for a reply: `before` the CA hears of a change, or `after` it has acted on any request. */
export function atRequest(moment: "before" | "after"): Fault {
  return async (site, shim, nth) => {
    // How often a run polls depends on the machine's load, so repeats of a request are not counted.
    const seen = new Set<string>();
    let stage = "";
    const isNew = ({ kind }: ShimRequest): boolean => {
      if (CHANGES.includes(kind)) stage = kind;
      const point = `${stage} ${kind}`;
      const isFirst = !seen.has(point);
      seen.add(point);
      return isFirst;
    };
    const [kinds, kill] = moment === "before" ? [CHANGES, killBefore] : (["*", killAfter] as const);
    const action = kill(() => running);
    const rule = shim.on(kinds, action, { when: isNew, skip: nth - 1, times: 1 });
    const running: Running = site.start("reconcile --batch");
    const result = await running.done;
    rule.remove();
    return { ...result, met: rule.hits > 0 };
  };
}

/** Returns how many points there were. `judge` looks at how each run that met the fault ended. */
type Sweep = (fault: Fault, judge: (result: Result) => void) => Promise<number>;

/**
 * An `issuance` starts from a bare conf/target and target, and answers http-01 through a webroot. A `renewal` has an
 * account, a certificate that is due and a copy to install, and answers dns-01 by hook. The two may run side by side.
 */
export async function prepareSweeps(): Promise<Record<"issuance" | "renewal", Sweep>> {
  const dns = await startDns();
  const webroot = scratch("webroot");
  const server = createServer(({ url = "" }, response) => {
    try {
      response.end(readFileSync(`${webroot}/${basename(url)}`));
    } catch {
      response.writeHead(404).end();
    }
  });
  await listen(server, 80);

  const [issuance, renewal] = await Promise.all([
    prepare("issuance.test", {
      challenge: { types: ["http-01"], "webroot-paths": [webroot] },
      setUp: async (site) => site.target("issuance.test"),
      published: async (site) => [...site.list(webroot), ...site.list("/run/acme/acme-challenge")],
    }),
    prepare("renewal.test", {
      challenge: { types: ["dns-01"], dns: { propagation: "none" } },
      async setUp(site) {
        site.dnsHook(dns);
        expect(await site.acmake("want bystander.test --batch")).toMatchObject({ status: 0 });
        await site.seed(["renewal.test"], { notBefore: "-80d", notAfter: "10d" });
      },
      published: () => dns.lookupTxt("_acme-challenge.renewal.test"),
      installs: true,
    }),
  ]);
  return { issuance, renewal };
}

interface Scenario {
  challenge: object;
  setUp(site: Site): Promise<unknown>;
  /** The challenge answers that are up. */
  published(site: Site): Promise<unknown[]>;
  installs?: boolean;
}

async function prepare(name: string, { challenge, setUp, published, installs }: Scenario): Promise<Sweep> {
  const pebble = await startPebble({ env: { PEBBLE_WFE_NONCEREJECT: "0", PEBBLE_AUTHZREUSE: "0" } });
  const shim = await startShim(pebble);
  const nextRun = prepareNextRuns();
  const template = createSite(shim, { challenge });
  await setUp(template);
  const old = template.exists(`live/${name}`) ? template.live(name).id : undefined;

  async function copyTemplate(): Promise<Site> {
    const site = createSite();
    execFileSync("cp", ["-a", template.state, template.hooks, site.root]);
    site.hook("reload", RELOAD);
    const install = [{ path: `${site.root}/copies/tls.pem`, contents: ["privkey", "fullchain"] }];
    if (installs) site.write(`desired/${name}`, { satisfy: { names: [name] }, install });
    // Files younger than this are not cached, and the run would have one write fewer.
    await sleep(25);
    return site;
  }

  function expectDeployed(site: Site): void {
    const { id } = site.live(name);
    expect(id).not.toBe(old);
    const pair = site.read(`live/${name}/privkey`) + site.read(`live/${name}/fullchain`);
    expect(site.read("../served")).toBe(`../certs/${id}\n${installs ? pair : ""}`);
    expect(site.list("../copies")).toEqual(installs ? ["tls.pem"] : []);
  }

  return async (fault, judge) => {
    for (let nth = 1; ; nth++) {
      const site = await copyTemplate();
      const issuedBefore = pebble.issued();
      const result = await fault(site, shim, nth);
      if (!result.met) {
        expect(result).toMatchObject({ status: 0, stderr: "" });
        return nth - 1;
      }
      try {
        judge(result);
        expect(site.list("live")).toEqual(expect.arrayContaining(template.list("live")));
        for (const link of site.list("live")) site.live(link);
        if (result.status === 0) expectDeployed(site);

        expect(await nextRun(site, nth)).toMatchObject({ status: 0, stdout: "", stderr: "" });
        expectDeployed(site);
        expect(await published(site), "challenges left up").toEqual([]);
        await expectTidy(site);
        expect(pebble.issued() - issuedBefore, "certificates issued").toBe(1);
      } catch (error) {
        throw new Error(`${name}, point ${nth}: ${error}\n${result.stderr}`, { cause: error });
      }
    }
  };
}

/** Notes what a server that reloaded now would serve, from live/ and from the copy. */
const RELOAD = `[ "$1" = live-updated ] || exit 42
cd "$ACME_STATE_DIR/live" && read -r name && readlink "$name" >../../served
[ ! -e ../../copies/tls.pem ] || cat ../../copies/tls.pem >>../../served`;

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
