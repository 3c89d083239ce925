// Writing target files, for want, unwant and import. Nothing is written that would not read back as a valid target.
import { randomBytes } from "node:crypto";
import { realpathSync } from "node:fs";
import { relative } from "node:path";
import { compareText, remember } from "../base/collections.ts";
import { AcmakeError } from "../base/error.ts";
import { readBytes } from "../base/read.ts";
import { decodeText } from "../base/text.ts";
import { type Changes, removeNames, setKeys } from "../target/edit.ts";
import { readDefaultsFiles } from "../target/files.ts";
import { type Defaults, parseDefaults, parseTarget } from "../target/parse.ts";
import { linkName, type Settings, type Target } from "../target/target.ts";
import type { Store } from "./store.ts";
import type { InvalidTarget, Targets } from "./target-reader.ts";

/** The targets as they were read, and those added since. */
export interface Desired {
  store: Store;
  defaults: Defaults;
  settings: Settings;
  /** The files that list each link name. */
  listings: Map<string, Map<string, Target>>;
  invalid: InvalidTarget[];
}

/** Throws if conf/target is broken, since what a target means is then unknown. */
export async function openDesired(store: Store, found: Targets): Promise<Desired> {
  if (found.defaults instanceof AcmakeError) throw found.defaults;
  const desired = { store, ...(await readDefaults(store)), listings: new Map(), invalid: found.invalid };
  for (const target of found.targets) list(desired, target);
  return desired;
}

/** The first target of a state directory that has no conf/target gives the defaults for later ones. */
export async function adoptDefaults(desired: Desired, changes: Changes): Promise<boolean> {
  const { store, listings, invalid } = desired;
  const contents = setKeys("conf/target", undefined, changes);
  if (contents.length === 0 || listings.size + invalid.length > 0 || store.exists("conf/target")) return false;
  await store.write("conf/target", contents);
  Object.assign(desired, await readDefaults(store));
  return true;
}

/** Of the targets that list all the names, the one that takes precedence. Throws if a broken file may be it. */
export function findTarget({ listings, invalid }: Desired, names: string[], label: string): Target | undefined {
  const listsAll = (target: { names: string[] }): boolean => names.every((name) => target.names.includes(name));
  const [best] = [...(listings.get(linkName(names[0] ?? "", label))?.values() ?? [])]
    .filter(listsAll)
    .sort((a, b) => b.priority - a.priority || b.names.length - a.names.length || compareText(a.file, b.file));
  const broken = best ? undefined : invalid.find(listsAll);
  if (broken) throw broken.error;
  return best;
}

/** Names the file as acmetool does. */
export function addTarget(desired: Desired, names: string[], changes: Changes): Promise<Target> {
  let file: string;
  do file = `desired/${names[0]?.slice(0, 200)}-${randomBytes(3).toString("hex")}`;
  while (desired.store.exists(file));
  return write(desired, file, setKeys(file, undefined, { "satisfy.names": names, ...changes }));
}

/** Gives back `target` itself if it has these keys already. */
export async function changeTarget(desired: Desired, target: Target, changes: Changes): Promise<Target> {
  const before = readBytes(desired.store.path(target.file), target.file);
  const after = setKeys(target.file, before, changes);
  return after === before ? target : write(desired, target.file, after);
}

/** Takes names out of a target. Undefined if that leaves none, and so the file is deleted. */
export async function narrowTarget(desired: Desired, target: Target, unwanted: string[]): Promise<Target | undefined> {
  const { store } = desired;
  const { file } = target;
  const remaining = target.names.filter((name) => !unwanted.includes(name));
  if (remaining.length === 0) return void (await store.remove(file));

  const before = readBytes(store.path(file), file) ?? Buffer.alloc(0);
  // A request's names are not in the file, and stay in the certificate; but they need not all be linked.
  const after = target.csr
    ? setKeys(file, before, { "satisfy.names": remaining })
    : removeNames(file, before, unwanted);
  return write(desired, file, after);
}

async function write(desired: Desired, file: string, contents: Uint8Array): Promise<Target> {
  const { target } = await parseTarget(file, decodeText(contents), desired.defaults);
  await desired.store.write(behindLinks(desired.store, file), contents);
  list(desired, target);
  return target;
}

/** Replacing a symlink would cut the target off from the file that its owner maintains. */
export function behindLinks(store: Store, file: string): string {
  if (!store.exists(file)) return file;
  const real = realpathSync(store.path(file));
  const inside = relative(realpathSync(store.root), real);
  if (!inside.startsWith("../")) return inside;
  throw new AcmakeError("bad-input", "a link to a file outside the state directory, which acmake does not edit", {
    subject: file,
    hint: `make the change in ${real}`,
  });
}

function list({ listings }: Desired, target: Target): void {
  for (const name of target.names) {
    remember(listings, linkName(name, target.label), () => new Map()).set(target.file, target);
  }
}

async function readDefaults(store: Store): Promise<Pick<Desired, "defaults" | "settings">> {
  const { defaults, settings } = await parseDefaults(readDefaultsFiles(store.root));
  return { defaults, settings };
}
