// Edits that keep a file's comments, indentation, encoding and line ends.
import { isDeepStrictEqual } from "node:util";
import { type Document, isMap, isNode, isPair, isScalar, isSeq, type Node, type Pair, YAMLMap } from "yaml";
import { AcmakeError } from "../base/error.ts";
import { decodeText, rewriteText } from "../base/text.ts";
import { toName, withoutCovered } from "../pki/names.ts";
import { BY_NAME, withoutEntries } from "./by-name.ts";
import { merge, valueAt, without } from "./inherit.ts";
import { splitWords } from "./values.ts";
import { isMapping, type Mapping, readYaml, type Yaml } from "./yaml.ts";

/** New values by dotted key, such as request.key.type. Undefined removes the key. */
export type Changes = Record<string, Yaml | number | boolean>;

const NAME_LISTS = ["satisfy.names", "names", "request.names"];

/** The contents of `file` after the changes: `original` itself if it has them already. Undefined is a new file. */
export function setKeys(file: string, original: Uint8Array | undefined, changes: Changes): Uint8Array {
  return edit(file, original ?? new Uint8Array(), () => toEdits(changes));
}

/** What a file with these values would hold after the changes. */
export function withChanges(values: Mapping, changes: Changes): Mapping {
  return toEdits(changes).reduce(applied, values);
}

/** The dotted keys that have a value in `file`, and none after the changes. Of a mapping that goes, only its own. */
export function removedKeys(file: string, original: Uint8Array, changes: Changes): string[] {
  const within = (before: Mapping, after: Mapping, prefix: string): string[] =>
    Object.entries(before).flatMap(([key, old]) => {
      const value = after[key];
      if (value === undefined) return settingsOf(old) === undefined ? [] : prefix + key;
      return isMapping(old) && isMapping(value) ? within(old, value, `${prefix}${key}.`) : [];
    });
  const { values } = readYaml(file, decodeText(original));
  return within(values, withChanges(values, changes), "");
}

/** Adds to the `present` names of a target, in the list and the style that its file has for them. */
export function addNames(file: string, original: Uint8Array, present: string[], added: string[]): Uint8Array {
  return edit(file, original, (values) => {
    const namesAt = (key: string): string[] =>
      [valueAt(values, key) ?? []].flat().flatMap((item) => splitWords(String(item ?? "")));
    const append = (key: string, names: string[]): Edit => {
      const list = valueAt(values, key) ?? [];
      if (typeof list === "string") return [key, [list.trimEnd(), ...names].join(list.includes(",") ? ", " : " ")];
      return [key, [list, names].flat()];
    };
    // Without a list, the names came from the file's own name or from a certificate request.
    const listed = ["satisfy.names", "names"].find((key) => namesAt(key).length > 0);
    const edits: Edit[] = [listed ? append(listed, added) : ["satisfy.names", [...present, ...added]]];
    const ordered = namesAt("request.names").map((word) => toName(word) ?? word);
    const unordered = withoutCovered(added, ordered).filter((name) => !ordered.includes(name));
    return ordered.length > 0 ? [...edits, append("request.names", unordered)] : edits;
  });
}

/** Takes names out of each list of names and out of by-name, however they are spelled there. */
export function removeNames(file: string, original: Uint8Array, names: string[]): Uint8Array {
  const stays = (word: string): boolean => !names.includes(toName(word) ?? word);
  const filter = (item: Yaml): Yaml[] => {
    if (typeof item !== "string" || splitWords(item).every(stays)) return [item];
    const kept = splitWords(item).filter(stays);
    return kept.length > 0 ? [kept.join(item.includes(",") ? ", " : " ")] : [];
  };
  const edited = edit(file, original, (values) =>
    NAME_LISTS.map((key): Edit => {
      const list = valueAt(values, key);
      return [key, Array.isArray(list) ? list.flatMap(filter) : filter(list)[0]];
    }),
  );
  try {
    return edit(file, edited, (values) => {
      const words = NAME_LISTS.flatMap((key) => splitWords(String(valueAt(values, key) ?? "")));
      const remaining = words.flatMap((word) => toName(word) ?? []);
      return [[BY_NAME, withoutEntries(valueAt(values, BY_NAME), names, remaining)]];
    });
  } catch (error) {
    // An entry that others are aliases of has to stay, and draws a warning.
    if (error instanceof AcmakeError) return edited;
    throw error;
  }
}

type Edit = [key: string, value: Yaml];

function toEdits(changes: Changes): Edit[] {
  return Object.entries(changes).map(([key, value]): Edit => {
    return [key, typeof value === "number" || typeof value === "boolean" ? String(value) : value];
  });
}

function edit(file: string, original: Uint8Array, editsFor: (values: Mapping) => Edit[]): Uint8Array {
  const { values } = readYaml(file, decodeText(original));
  const edits: Edit[] = [];
  let expected = values;
  for (const [key, value] of editsFor(values)) {
    if (isDeepStrictEqual(valueAt(expected, key), value)) continue;
    edits.push([key, value]);
    expected = applied(expected, [key, value]);
  }
  if (edits.length === 0) return original;

  const edited = rewriteText(original, (text) => {
    const { document } = readYaml(file, text);
    for (const [key, value] of edits) apply(document, key.split("."), value);
    return document.toString({ ...styleOf(text), lineWidth: 0, verifyAliasOrder: false });
  });
  // With anchors and aliases, a change in one place can reach others.
  if (!readsAs(file, edited, expected)) {
    const message = `cannot change ${edits.map(([key]) => key).join(", ")} without changing other settings`;
    throw new AcmakeError("bad-input", message, { subject: file, hint: "edit the file by hand" });
  }
  return edited;
}

function readsAs(file: string, contents: Uint8Array, expected: Mapping): boolean {
  try {
    return isDeepStrictEqual(settingsOf(readYaml(file, decodeText(contents)).values), settingsOf(expected));
  } catch {
    return false;
  }
}

/** Without the keys that hold nothing. */
function settingsOf(value: Yaml): Yaml {
  if (!isMapping(value)) return value;
  const entries = Object.entries(value).map(([key, inner]) => [key, settingsOf(inner)] as const);
  const filled = entries.filter(([, inner]) => inner !== undefined);
  return filled.length > 0 ? Object.fromEntries(filled) : undefined;
}

function applied(values: Mapping, [dotted, value]: Edit): Mapping {
  const nested = dotted.split(".").reduceRight<Yaml>((inner, key) => ({ [key]: inner }), value);
  const others = without(values, dotted);
  return value !== undefined && isMapping(nested) ? merge(others, nested) : others;
}

function apply(document: Document, path: string[], value: Yaml): void {
  const put = (old: unknown, [key, ...rest]: string[]): Node => {
    if (key === undefined) return replace(document, old, value);
    const map = isMap(old) ? old : withCommentsOf(old, new YAMLMap());
    const pair = map.items.find((item) => isScalar(item.key) && item.key.value === key);
    if (value === undefined && rest.length === 0) {
      map.items = keepOnly(map, map.items, (item) => item !== pair);
    } else if (pair) {
      pair.value = put(pair.value, rest);
    } else {
      // An empty mapping can only be written as {}, which says nothing of the style that its author likes.
      map.flow &&= map.items.length > 0;
      map.items.push(document.createPair(key, put(undefined, rest)));
    }
    return map;
  };
  document.contents = put(document.contents, path);
}

/** Items that stay in a list, or in a mapping that only loses some, keep their nodes and so their quotes and comments. */
function replace(document: Document, old: unknown, value: Yaml): Node {
  if (isMap(old) && isMapping(value)) {
    const stays = ({ key }: Pair): boolean => isScalar(key) && Object.hasOwn(value, String(key.value));
    const kept = Object.assign(new YAMLMap(), { items: old.items.filter(stays) });
    if (isDeepStrictEqual(kept.toJS(document, { maxAliasCount: -1 }), value)) {
      old.items = keepOnly(old, old.items, stays);
      return old;
    }
  }
  if (!isSeq(old) || !Array.isArray(value)) return withCommentsOf(old, document.createNode(value));
  // readYaml has put a limit on what aliases expand to.
  const contentsOf = (item: unknown): unknown =>
    isMap(item) ? item.toJS(document, { maxAliasCount: -1 }) : isScalar(item) && item.value;
  const contents = old.items.map(contentsOf);
  const nodes = value.map((wanted) => old.items[contents.findIndex((each) => isDeepStrictEqual(each, wanted))]);
  keepOnly(old, old.items, (item) => nodes.includes(item));
  old.items = nodes.map((node, at) => node ?? document.createNode(value[at]));
  return old;
}

function withCommentsOf<T extends Node>(old: unknown, node: T): T {
  if (!isNode(old)) return node;
  // A collection's own `comment` would be written below it.
  if (isScalar(node)) return Object.assign(node, { comment: old.comment, commentBefore: old.commentBefore });
  return Object.assign(node, { commentBefore: joinLines(old.commentBefore, old.comment) });
}

/** Comment lines above an item that goes stay where they were. One on the item's own line goes with it. */
function keepOnly<T>(parent: Node, items: T[], stays: (item: T) => boolean): T[] {
  let orphaned: string | undefined;
  const kept = items.filter((item) => {
    const head = isNode(item) ? item : headOf(item);
    if (head) orphaned = joinLines(orphaned, head.commentBefore);
    if (!stays(item)) return false;
    if (head) [head.commentBefore, orphaned] = [orphaned, undefined];
    return true;
  });
  parent.comment = joinLines(orphaned, parent.comment);
  return kept;
}

const headOf = (item: unknown): Node | undefined => (isPair(item) && isNode(item.key) ? item.key : undefined);

const joinLines = (...lines: (string | null | undefined)[]): string | undefined =>
  lines.filter(Boolean).join("\n") || undefined;

function styleOf(text: string): { indent: number; indentSeq: boolean; flowCollectionPadding: boolean } {
  return {
    indent: /^( {2,8})[^\s#-]/m.exec(text)?.[1]?.length ?? 2,
    indentSeq: !/^( *)[^\s#-].*: *\n\1- /m.test(text),
    flowCollectionPadding: /: [[{] /.test(text),
  };
}
