// Finds out what holds port 80, which names it is set up for, and whether it serves a usual directory. It writes nothing.
import { once } from "node:events";
import { readFileSync, statSync } from "node:fs";
import { type IncomingMessage, request } from "node:http";
import { join } from "node:path";
import { findProgram, runChild } from "../base/child.ts";
import { unique } from "../base/collections.ts";
import { MIB, unlessUnreadable } from "../base/read.ts";
import { findHolder } from "../base/sockets.ts";
import { SECOND } from "../base/time.ts";
import { isRoot } from "../base/users.ts";
import { isIp, isWildcard, toName } from "../pki/names.ts";
import { listOrEmpty } from "./host.ts";
import { type Server, serverOf } from "./servers.ts";

export interface WebServer {
  /** An address at which it listens. */
  host: string;
  /** What to call it. */
  program: string;
  kind: Server | undefined;
  /** The hostnames in its configuration. With none, it has only a default site. */
  names: string[];
  /** A directory that it serves for all of them. */
  root: string | undefined;
}

/** Where the packages of Debian, Red Hat, SUSE and Arch put the default site. Those under /usr are not ours to write in. */
const USUAL_ROOTS = ["/var/www/html", "/srv/www/htdocs", "/srv/http"];

const MOST_NAMES = 100;
const LARGEST_SAMPLE = MIB;

/** How a server lists its names. They only choose what is tested, so one that a pattern misses does no harm. */
const LISTINGS: Partial<Record<Server, { programs: string[]; flag: string; pattern: RegExp }>> = {
  nginx: { programs: ["nginx"], flag: "-T", pattern: /^[^#\n]*\bserver_name\s+([^;#]+)/gm },
  apache: {
    programs: ["apache2ctl", "apachectl"],
    flag: "-S",
    pattern: /^(?:\s+port 80 namevhost|\s+alias|\S+:80)\s+(\S+)/gm,
  },
};

/** Undefined if the port is free. */
export async function findWebServer(signal: AbortSignal): Promise<WebServer | undefined> {
  const holder = findHolder(80);
  if (!holder) return undefined;
  const { host, program = "another program" } = holder;
  const kind = serverOf(program);
  const names = kind ? await namesOf(kind, signal) : [];
  // Only root may write there.
  const root = isRoot() ? await servedRoot(host, names, signal) : undefined;
  return { host, program, kind, names, root };
}

async function namesOf(kind: Server, signal: AbortSignal): Promise<string[]> {
  const listing = LISTINGS[kind];
  const program = listing?.programs.find(findProgram);
  if (!listing || !program) return [];
  const options = { timeout: 10 * SECOND, signal, keep: 4 * MIB };
  const { stdout } = await runChild(program, [listing.flag], options).catch(() => ({ stdout: "" }));
  signal.throwIfAborted();
  const words = [...stdout.matchAll(listing.pattern)].flatMap(([, list = ""]) => list.split(/[\s"']+/));
  // To nginx, .example.com is that name and all below it.
  const names = words.flatMap((word) => toName(word.replace(/^\./, "")) ?? []);
  return unique(names.filter((name) => name.includes(".") && !isIp(name) && !isWildcard(name))).slice(0, MOST_NAMES);
}

/** A directory is served if a file in it comes back byte for byte. */
async function servedRoot(host: string, names: string[], signal: AbortSignal): Promise<string | undefined> {
  for (const root of USUAL_ROOTS) {
    const file = listOrEmpty(root).find((name) => isSample(join(root, name)));
    const contents = file && unlessUnreadable(() => readFileSync(join(root, file)));
    if (!contents) continue;
    const serves = async (name?: string): Promise<boolean> =>
      (await get(host, name, file, signal).catch(() => undefined))?.equals(contents) ?? false;
    const answers = await Promise.all(names.length > 0 ? names.map(serves) : [serves()]);
    signal.throwIfAborted();
    if (answers.every(Boolean)) return root;
  }
  return undefined;
}

/** A file that a server sends as it is, and that no other site is likely to have. */
function isSample(path: string): boolean {
  const stats = unlessUnreadable(() => statSync(path));
  return /\.(?:html|txt|css)$/.test(path) && stats?.isFile() === true && stats.size > 0 && stats.size < LARGEST_SAMPLE;
}

async function get(host: string, name: string | undefined, file: string, signal: AbortSignal): Promise<Buffer> {
  const asked = request({
    host,
    path: `/${encodeURIComponent(file)}`,
    headers: name ? { host: name } : {},
    agent: false,
    signal: AbortSignal.any([signal, AbortSignal.timeout(2 * SECOND)]),
  });
  // Once the reply has begun, reading it shows any error.
  asked.on("error", () => {}).end();
  const response: IncomingMessage = (await once(asked, "response"))[0];
  let body = Buffer.alloc(0);
  for await (const chunk of response) {
    body = Buffer.concat([body, chunk]);
    if (body.length > LARGEST_SAMPLE) break;
  }
  return body;
}
