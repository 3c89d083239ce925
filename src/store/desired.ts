// Writing target files, for want, unwant and import. Nothing is written that would not read back as a valid target.
import { randomBytes } from "node:crypto";
import { lstatSync, realpathSync } from "node:fs";
import { join, relative } from "node:path";
import { groupBy, remember } from "../base/collections.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { readBytes, unlessUnreadable } from "../base/read.ts";
import { decodeText } from "../base/text.ts";
import { addNames, type Changes, removedKeys, removeNames, setKeys, withChanges } from "../target/edit.ts";
import { readDefaultsFiles } from "../target/files.ts";
import { valueAt } from "../target/inherit.ts";
import { type Defaults, parseDefaults, parseTarget } from "../target/parse.ts";
import { byPrecedence, linkName, type Settings, type Target } from "../target/target.ts";
import { isMapping } from "../target/yaml.ts";
import { accessFor, ruleFor } from "./permissions.ts";
import type { Store } from "./store.ts";
import type { InvalidTarget, Targets } from "./target-reader.ts";

/** The targets as they were read, and as they have been written since. */
export interface DesiredView {
  root: string;
  defaults: Defaults;
  settings: Settings;
  /** The files that list each link name. */
  listings: Map<string, Map<string, Target>>;
  invalid: InvalidTarget[];
  /** The targets that were read, by the real path of their file. */
  byRealPath: Map<string | undefined, Target[]>;
}

export interface Desired extends DesiredView {
  store: Store;
}

/** A target's file as it would be after an edit. */
export interface Draft {
  file: string;
  contents: Uint8Array;
  changed: boolean;
  /** The keys that the file loses. */
  removed: string[];
  /** The edit gives variables for hooks, which often hold a token. */
  secret: boolean;
}

/** Throws if conf/target is broken, since what a target means is then unknown. */
export async function viewDesired(root: string, found: Targets): Promise<DesiredView> {
  if (found.defaults instanceof AcmakeError) throw found.defaults;
  const byRealPath = groupBy(found.targets, ({ file }) => realPath(root, file));
  const view = { root, ...(await readDefaults(root)), listings: new Map(), invalid: found.invalid, byRealPath };
  for (const target of found.targets) list(view, target);
  return view;
}

export async function openDesired(store: Store, found: Targets): Promise<Desired> {
  return { ...(await viewDesired(store.root, found)), store };
}

/** The first target of a state directory that has no conf/target gives the defaults for later ones. */
export async function adoptDefaults(desired: Desired, changes: Changes): Promise<boolean> {
  const { store, listings, invalid } = desired;
  const contents = setKeys("conf/target", undefined, changes);
  if (contents.length === 0 || listings.size + invalid.length > 0 || store.exists("conf/target")) return false;
  await store.write("conf/target", contents);
  Object.assign(desired, await readDefaults(store.root));
  return true;
}

/** The targets that list a name, its owner first. */
export function targetsListing({ listings }: DesiredView, name: string, label: string): Target[] {
  return [...(listings.get(linkName(name, label))?.values() ?? [])].sort(byPrecedence);
}

/** Of the targets that list all the names, the one that takes precedence. Throws if a broken file may be it. */
export function findTarget(view: DesiredView, names: string[], label: string): Target | undefined {
  const listsAll = (target: { names: string[] }): boolean => names.every((name) => target.names.includes(name));
  const best = targetsListing(view, names[0] ?? "", label).find(listsAll);
  const broken = best ? undefined : view.invalid.find(listsAll);
  if (broken) throw broken.error;
  return best;
}

export function addTarget(desired: Desired, names: string[], changes: Changes): Promise<Target> {
  return saveDraft(desired, draftTarget(desired, undefined, names, changes));
}

/** Has `old`, or else a new file, list the names and hold the changes. A new file is named as acmetool does. */
export function draftTarget(view: DesiredView, old: Target | undefined, names: string[], changes: Changes): Draft {
  const { root } = view;
  const secret = setsVariables(changes);
  if (!old) {
    let file: string;
    do file = `desired/${names[0]?.slice(0, 200)}-${randomBytes(3).toString("hex")}`;
    while (lstatSync(join(root, file), { throwIfNoEntry: false }));
    const contents = setKeys(file, undefined, { "satisfy.names": names, ...changes });
    return { file, contents, changed: true, removed: [], secret };
  }
  const { file } = old;
  const before = readBytes(join(root, file), file) ?? Buffer.alloc(0);
  const added = names.filter((name) => !old.names.includes(name));
  const contents = setKeys(file, added.length > 0 ? addNames(file, before, old.names, added) : before, changes);
  if (contents === before) return { file, contents, changed: false, removed: [], secret };
  refuseSharedFile(view, old);
  return { file, contents, changed: true, removed: removedKeys(file, before, changes), secret };
}

function setsVariables(changes: Changes): boolean {
  const challenge = valueAt(withChanges({}, changes), "request.challenge");
  const byName = isMapping(challenge) && isMapping(challenge["by-name"]) ? challenge["by-name"] : {};
  return [challenge, ...Object.values(byName)].some((each) => isMapping(each) && isMapping(each.env));
}

/** A file that lists no names can be linked under several. A list of names in it would end the others' renewals. */
function refuseSharedFile({ root, byRealPath }: DesiredView, { file, names }: Target): void {
  const other = byRealPath.get(realPath(root, file))?.find((each) => each.file !== file && each.names[0] !== names[0]);
  if (!other) return;
  throw new AcmakeError("bad-input", `${other.file} is the same file, and would change too, so nothing is written`, {
    subject: file,
    hint: "give each a file of its own in place of the link; or, to change both, edit the file by hand",
  });
}

const realPath = (root: string, file: string): string | undefined =>
  unlessUnreadable(() => realpathSync.native(join(root, file)));

/** `old` is the target that the file has held. */
export async function saveDraft(
  desired: Desired,
  draft: Omit<Draft, "changed" | "removed">,
  old?: Target,
): Promise<Target> {
  const { store, defaults, listings } = desired;
  const { file, contents, secret } = draft;
  const { target } = await parseTarget(file, decodeText(contents), defaults).catch((error: unknown) => {
    // A line number would be one in a text that is never written.
    throw asError(error).with({ subject: file });
  });
  const path = behindLinks(store, file);
  await store.write(path, contents, secret ? secretMode(store, path) : undefined);
  if (old) for (const name of old.names) listings.get(linkName(name, old.label))?.delete(file);
  list(desired, target);
  return target;
}

/** Undefined if the file is closed to other users as it is. */
function secretMode(store: Store, path: string): number | undefined {
  const old = lstatSync(store.path(path), { throwIfNoEntry: false });
  if ((accessFor(store.permissions, path, "file", old).mode & 0o007) === 0) return undefined;
  if (!ruleFor(store.permissions, path).explicit) return 0o600;
  throw new AcmakeError("bad-input", "conf/perm lets every user read it, and request.challenge.env may hold a secret", {
    subject: path,
    hint: "give it a mode such as 0640 there",
  });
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
  return saveDraft(desired, { file, contents: after, secret: false }, target);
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

function list({ listings }: DesiredView, target: Target): void {
  for (const name of target.names) {
    remember(listings, linkName(name, target.label), () => new Map()).set(target.file, target);
  }
}

async function readDefaults(root: string): Promise<Pick<Desired, "defaults" | "settings">> {
  const { defaults, settings } = await parseDefaults(readDefaultsFiles(root));
  return { defaults, settings };
}
