// What is left to do after `want`: for a first certificate its paths and the server's lines, for an added name less.
import { join } from "node:path";
import { AcmakeError } from "../base/error.ts";
import { abridge } from "../base/text.ts";
import { findHooks } from "../hooks/find.ts";
import { missingNames } from "../plan/claims.ts";
import type { TargetPlan, ValidPlan } from "../plan/plan.ts";
import { hasDaemon } from "../plan/schedule.ts";
import { lastRun } from "../store/runs.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { lastLook, liveNames } from "../verify/last-look.ts";
import { findJobs } from "./find-jobs.ts";
import { runningServers, type Server, serviceCommand, TITLES } from "./servers.ts";
import { commandFor, type Location } from "./services.ts";
import { type Served, servedAt, tlsLines } from "./tls-lines.ts";

/** Paragraphs. `before` are the plans as they were before the run. */
export async function nextSteps(
  location: Location,
  before: TargetPlan[],
  { targets, snapshot }: { targets: TargetPlan[]; snapshot: Snapshot },
): Promise<string[]> {
  const bare = new Set(before.flatMap(({ file, served }) => (served && !served.placeholder ? [] : file)));
  const [first, ...others] = targets.flatMap((plan) => {
    if (plan.state === "invalid" || !bare.has(plan.file)) return [];
    const [live] = liveNames(plan.claim, snapshot);
    return live ? { plan, served: servedAt(location, live.link, live.target, live.certificate.hasKey) } : [];
  });
  if (!first) return afterAddedNames(before, targets);
  const { plan, served } = first;
  if (others.length > 0) {
    const command = commandFor(location, "show", "NAME", "--for", runningServers("")[0] ?? "SERVER");
    const paths = pathsOf({ ...served, link: "NAME", copies: [] });
    return [paths, `For a server's lines, run: ${command}`, ...whatIsMissing(location, snapshot)];
  }
  return [pathsOf(served), ...(await stepForServer(plan, served, snapshot)), ...whatIsMissing(location, snapshot)];
}

/** A web server chooses its certificate by the names in its own configuration. */
function afterAddedNames(before: TargetPlan[], after: TargetPlan[]): string[] {
  const olds = new Map(before.map(({ file, served }) => [file, served]));
  const added = after.flatMap((plan) => {
    const old = olds.get(plan.file);
    return old && plan.state === "ok" ? missingNames(old, plan.names) : [];
  });
  const server = added[0] && runningServers(added[0])[0];
  if (server !== "nginx" && server !== "apache") return [];
  const setting = server === "nginx" ? "server_name" : "ServerAlias";
  return [`If the site's ${setting} lacks ${abridge(added)}, add that and run: ${serviceCommand("reload", server)}`];
}

function pathsOf({ stateDir, link, hasKey, copies }: Served): string {
  const live = join(stateDir, "live", link);
  return [
    `Certificate: ${live}/fullchain`,
    ...(hasKey ? [`Key:         ${live}/privkey`] : []),
    ...copies.map(({ path }) => `Copy:        ${path}`),
  ].join("\n");
}

/** The lines for one of the servers that are running, and the command for those of the others. */
async function stepForServer(plan: ValidPlan, served: Served, snapshot: Snapshot): Promise<string[]> {
  const fresh = lastLook(plan, snapshot)?.fresh ?? [];
  if (fresh.length > 0) return [`It is presented already, at ${abridge(fresh)}.`];

  const command = (server: string): string => commandFor(served, "show", served.link, "--for", server);
  const [server, ...others] = runningServers(served.link);
  if (!server) {
    return [
      `Give these paths to your server. For its lines, run:\n    ${command("SERVER")}\nwhere SERVER is one of ${Object.keys(TITLES).join(", ")}.`,
    ];
  }
  const pointer = (other: Server): string => `For ${TITLES[other]}'s lines, run: ${command(other)}`;
  try {
    const lines = await tlsLines(server, served);
    return [`Next, have ${TITLES[server]} present it:`, lines, ...others.map(pointer)];
  } catch (error) {
    // The certificate is there, so this is no failure of `want`. That command gives the reason.
    if (error instanceof AcmakeError) return [server, ...others].map(pointer);
    throw error;
  }
}

function whatIsMissing(location: Location, snapshot: Snapshot): string[] {
  const isRenewed = findJobs(location.stateDir).length > 0 || hasDaemon(lastRun(snapshot), Date.now());
  const missing = [
    ...(isRenewed ? [] : ["no job was found that renews it"]),
    ...(findHooks(location.hookDirs).hooks.length > 0 ? [] : ["no hook reloads your servers after a renewal"]),
  ];
  if (missing.length === 0) return [];
  return [`So far ${missing.join(", and ")}.\nTo set that up, run: ${commandFor(location, "quickstart")}`];
}
