import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { resolve } from "node:path";
import type { Dns } from "./dns.ts";
import { type Contents, fingerprint, scratch, write } from "./files.ts";
import { dnsHookBody, type Recorder, recordingHook, writeHook } from "./hooks.ts";
import { type Live, readLive } from "./live.ts";
import { ACMAKE, NODE } from "./paths.ts";
import { PEBBLE_TERMS } from "./pebble.ts";
import { type Args, type Result, type Running, type RunOptions, start, words } from "./process.ts";
import { type Release, releasePath } from "./release.ts";
import { cleanUp } from "./scope.ts";
import { type SeedOptions, type SeedTargets, seed } from "./seed.ts";

type ReleaseOptions = RunOptions & { commit?: Release };

/** One installation. Paths are relative to its state directory, or absolute. */
export interface Site {
  /** Holds `state` and `hooks`, and has room for a test's other files. Commands run here. */
  root: string;
  state: string;
  hooks: string;
  /** Runs the built command, with ACME_STATE_DIR and ACME_HOOKS_DIR naming this site. */
  acmake(args?: Args, options?: RunOptions): Promise<Result>;
  start(args?: Args, options?: RunOptions): Running;
  /** The same for the last release, or for the one that `commit` names. */
  release(args?: Args, options?: ReleaseOptions): Promise<Result>;
  startRelease(args?: Args, options?: ReleaseOptions): Running;
  /** Runs Debian's acmetool in batch mode, with Pebble's terms accepted. */
  acmetool(args?: Args, options?: RunOptions): Promise<Result>;
  path(path: string): string;
  read(path: string): string;
  exists(path: string): boolean;
  /** The sorted names in a directory; none if it is absent. */
  list(path: string): string[];
  write(path: string, contents: Contents, mode?: number): string;
  /** Writes conf/target: the site's CA, its terms agreed, and `request` on top. */
  configure(request?: object): void;
  /** Writes desired/FILE. Without `names`, FILE is the one name. */
  target(file: string, names?: string[], request?: object): string;
  seed(targets: SeedTargets, options?: SeedOptions): Promise<string[]>;
  hook(name: string, body: string): string;
  recordingHook(name?: string, body?: string): Recorder;
  dnsHook(dns: Dns, name?: string): Recorder;
  live(name: string, options?: { privkey?: boolean }): Live;
  /** Of certs/, keys/ and live/, unless paths are given. */
  fingerprint(...paths: string[]): Record<string, string>;
}

/** Empty state and hooks directories. Given a CA (Pebble or the shim), conf/target is set up for it. */
export function createSite(ca?: { directory: string }, request?: object): Site {
  const root = scratch("site");
  const state = `${root}/state`;
  const hooks = `${root}/hooks`;
  mkdirSync(state);
  mkdirSync(hooks);
  cleanUp(() => rmSync(root, { recursive: true, force: true, maxRetries: 3 }));

  const path = (relative: string): string => resolve(state, relative);
  const launch = (command: string[], args: Args = [], options: RunOptions = {}): Running =>
    start([...command, ...words(args)], {
      cwd: root,
      ...options,
      env: { ACME_STATE_DIR: state, ACME_HOOKS_DIR: hooks, ...options.env },
    });

  const site: Site = {
    root,
    state,
    hooks,
    acmake: (args, options) => site.start(args, options).done,
    start: (args, options) => launch([NODE, ACMAKE], args, options),
    release: (args, options) => site.startRelease(args, options).done,
    startRelease: (args, options) => launch([NODE, releasePath(options?.commit)], args, options),
    acmetool(args, options) {
      const responses = { "acme-enter-email": "", [`acme-agreement:${PEBBLE_TERMS}`]: true };
      const file = write(`${root}/acmetool-responses`, responses);
      return launch(["acmetool", "--batch", "--response-file", file], args, options).done;
    },
    path,
    read: (file) => readFileSync(path(file), "utf8"),
    exists: (file) => existsSync(path(file)),
    list: (dir) => (site.exists(dir) ? readdirSync(path(dir)).sort() : []),
    write: (file, contents, mode) => write(path(file), contents, mode),
    configure(request) {
      site.write("conf/target", { request: { provider: ca?.directory, account: { "agree-terms": true }, ...request } });
    },
    target: (file, names = [file], request) => site.write(`desired/${file}`, { satisfy: { names }, request }),
    seed: (targets, options) => seed(state, targets, { provider: ca?.directory, ...options }),
    hook: (name, body) => writeHook(resolve(hooks, name), body),
    recordingHook: (name = "record", body) => recordingHook(resolve(hooks, name), body),
    dnsHook: (dns, name = "dns") => site.recordingHook(name, dnsHookBody(dns)),
    live: (name, options) => readLive(path(`live/${name}`), options),
    fingerprint: (...paths) => fingerprint(...(paths.length > 0 ? paths : ["certs", "keys", "live"]).map(path)),
  };
  if (ca) site.configure(request);
  return site;
}
