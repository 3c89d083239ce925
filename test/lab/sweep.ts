// Cuts a run short at one point after another, from outside, and checks that the next run makes all good.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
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

/** Runs `reconcile --batch` with a fault at its nth point. Gives nothing if the run had fewer points. */
export type Fault = (site: Site, shim: Shim, nth: number) => Promise<Result | undefined>;

/** `syscalls` is a set as strace takes it, `effect` such as signal=KILL. A `lasting` fault stays from then on. */
export function atSyscall(syscalls: string, effect: string, { lasting = false } = {}): Fault {
  return async (site, _, nth) => {
    const log = `${site.root}/strace`;
    const inject = `inject=${syscalls}:${effect}:when=${nth}${lasting ? "+" : ""}`;
    // The filter makes tracing cheap, but the kernel drops a signal that is injected at its stops.
    const filter = effect.startsWith("signal") ? [] : ["--seccomp-bpf"];
    const wrapper = ["strace", "-fqqy", ...filter, "-o", log, "-e", `trace=${syscalls}`, "-e", inject];
    // strace counts for each thread, so all the file work has to be on one.
    const result = await site.acmake("reconcile --batch", { wrapper, env: { UV_THREADPOOL_SIZE: "1" } });
    const calls = readFileSync(log, "utf8")
      .split("\n")
      .filter((line) => line.includes(site.state));
    expect(new Set(calls.map((line) => Number.parseInt(line, 10))).size, "threads that write").toBe(1);
    if (calls.length >= nth) return result;
    expect(calls.length, "points in a whole run").toBe(nth - 1);
    expect(result.status).toBe(0);
    return undefined;
  };
}

export const WRITE = "pwrite64";
export const RENAME = "/^rename";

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

    for (let nth = 1; ; nth++) {
      const site = createSite();
      execFileSync("cp", ["-a", template.state, template.hooks, site.root]);
      // It notes what a server that reloaded now would serve.
      site.hook("reload", `[ "$1" = live-updated ] || exit 42\ncd "$ACME_STATE_DIR/live" && xargs readlink >>../../served`);
      const issuedBefore = pebble.issued();

      const result = await fault(site, shim, nth);
      if (!result) return nth - 1;
      try {
        judge(result);
        expect(site.list("live")).toEqual(expect.arrayContaining(template.list("live")));
        for (const link of site.list("live")) site.live(link);

        expect(await site.acmake("reconcile --batch")).toMatchObject({ status: 0, stdout: "" });
        const { id } = site.live(name);
        expect(id).not.toBe(old);
        expect(pebble.issued() - issuedBefore, "certificates issued").toBe(1);
        expect(site.read("../served")).toContain(id);
        expect([...site.list("tmp"), ...site.list(webroot), ...site.list("/run/acme/acme-challenge").filter((token) => isOwn(shim, token))]).toEqual([]);
        expect(await dns.lookupTxt(`_acme-challenge.${name}`)).toEqual([]);
        expect(site.list("keys"), "keys").toEqual(keysInUse(site));
        expect(site.list(`accounts/${site.list("accounts")[0]}`), "accounts").toHaveLength(1);
        for (const ledger of ["orders", "challenges", "notifications", "failures"]) {
          expect(site.exists(`.acmake/${ledger}.json`) ? JSON.parse(site.read(`.acmake/${ledger}.json`)) : {}).toEqual({});
        }

        const before = site.fingerprint("live");
        expect(await site.acmetool("reconcile")).toMatchObject({ status: 0 });
        expect(site.fingerprint("live")).toEqual(before);
      } catch (error) {
        throw new Error(`${scenario}, point ${nth}: ${error}\n${result.stderr}`, { cause: error });
      }
    }
  };
}

/** The standard webroot is shared with the other sweeps. */
function isOwn(shim: Shim, token: string): boolean {
  return shim.requests("authorization").some(({ reply }) => JSON.stringify(reply?.body ?? "").includes(token));
}

function keysInUse(site: Site): string[] {
  return site
    .list("certs")
    .map((id) => site.live(`../certs/${id}`).keyId)
    .sort();
}
