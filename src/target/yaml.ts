// Reads YAML into text, lists and mappings. Scalars stay as they were written, so that 0640, 1.10 and "no" mean
// what their key needs them to mean. No message quotes the file, which may hold secrets.
import { type Document, type ErrorCode, isAlias, isMap, isNode, isScalar, isSeq, Lexer, parseDocument } from "yaml";
import { AcmakeError, type ErrorCode as Kind } from "../base/error.ts";

/** A key without a value is undefined. */
export type Yaml = string | undefined | Yaml[] | Mapping;
export type Mapping = { [key: string]: Yaml };
export type KeyPath = readonly (string | number)[];

export interface YamlFile {
  values: Mapping;
  /** The text as parsed, with the position of each node. */
  document: Document;
  /** FILE:LINE for a key, or else for the nearest of its parents that is there; or else FILE. */
  locate(path: KeyPath): string;
}

const QUOTE_WILDCARD = 'put quotes around it, as in "*.example.com"';

const MAX_VALUES = 10_000;
const MAX_LINES = 50_000;
const MAX_DEPTH = 20;
const MAX_EXPANDED = 2 * 1024 * 1024;

const QUOTE = "put quotes around a value that holds special characters";
const INDENT = 'indent the keys of one level alike, with spaces, and write each as "key: value"';
const SYNTAX: Partial<Record<ErrorCode, [cause: string, hint: string]>> = {
  TAB_AS_INDENT: ["a tab is used for indentation", "indent with spaces"],
  BAD_INDENT: ["wrong indentation, or a bracket that is never closed", INDENT],
  BLOCK_AS_IMPLICIT_KEY: ["wrong indentation, or two keys on one line", INDENT],
  MULTILINE_IMPLICIT_KEY: ["a key lacks its colon, or is wrongly indented", INDENT],
  MISSING_CHAR: ["a quote, bracket, comma, colon or dash is missing", INDENT],
  BAD_DQ_ESCAPE: ["an unknown backslash escape", "use single quotes around a value with backslashes"],
  BAD_SCALAR_START: ["a value starts with a reserved character", QUOTE],
  TAG_RESOLVE_FAILED: ['a value starts with "!"', QUOTE],
  RESOURCE_EXHAUSTION: [`nested deeper than the limit of ${MAX_DEPTH} levels`, "simplify the file"],
  MULTIPLE_DOCS: ["a second document starts here", 'remove the "---" line, or move what follows to a file of its own'],
};

export const isMapping = (value: unknown): value is Mapping =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/** Reads a file of `key: value` lines. One that is empty, or only comments, has no keys. */
export function readYaml(file: string, text: string): YamlFile {
  const at = (offset: number | undefined): string =>
    offset === undefined ? file : `${file}:${text.slice(0, Math.min(offset, text.length - 1)).split("\n").length}`;
  const refuse: Refuse = (offset, message, hint, kind = "bad-input") => {
    throw new AcmakeError(kind, message, { subject: at(offset), hint });
  };

  checkCharacters(text, refuse);
  checkSize(text, refuse);
  const options = { schema: "failsafe", uniqueKeys: false, prettyErrors: false } as const;
  const document = parseDocument(text, { ...options, customTags: ["null"] });
  const fault = document.errors[0] ?? document.warnings.find(({ code }) => code === "TAG_RESOLVE_FAILED");
  if (fault) {
    const wildcard = text.search(/^ *\*\.\S+:/m);
    if (wildcard >= 0) refuse(wildcard, 'YAML takes a key that starts with "*" for an alias', QUOTE_WILDCARD);
    const [cause, hint] = SYNTAX[fault.code] ?? ["something unexpected stands here", `${INDENT}; ${QUOTE}`];
    refuse(fault.pos[0], `not valid YAML: ${cause}`, hint);
  }

  const values = toValues(document.contents, refuse) ?? {};
  if (!isMapping(values)) {
    return refuse(startOf(document.contents), "the file holds no keys", 'write each setting as "key: value"');
  }
  return { values, document, locate: (path) => at(offsetOf(document.contents, path)) };
}

type Refuse = (offset: number | undefined, message: string, hint: string, kind?: Kind) => never;

const startOf = (node: unknown): number | undefined => (isNode(node) ? node.range?.[0] : undefined);

function checkCharacters(text: string, refuse: Refuse): void {
  const binary = text.search(/[^\P{Cc}\t\n\r\x80-\x9f]/u);
  if (binary >= 0) refuse(binary, "the file holds a control character", "save it as plain text, in UTF-8");
  const fence = text.search(/^```/m);
  if (fence >= 0) refuse(fence, "a Markdown fence was pasted along with the settings", "remove the ``` lines");
  const pasted = text.search(/^ *(?:-|[\w-]+:)?[\u00a0\u2000-\u200b\u202f\u3000]/m);
  if (pasted >= 0) refuse(pasted, "this line has a no-break or other special space", "retype it with plain spaces");
}

/** The parser needs about a kilobyte for each token, so a file with too many is refused before it is parsed. */
function checkSize(text: string, refuse: Refuse): void {
  if (text.length < MAX_VALUES) return;
  if (text.split("\n", MAX_LINES + 1).length > MAX_LINES) {
    refuse(undefined, "longer than the limit of 50,000 lines", "shorten it", "limit");
  }
  let tokens = 0;
  for (const token of new Lexer().lex(text)) {
    if (/^[^\s#]/.test(token) && ++tokens > 4 * MAX_VALUES) tooMany(undefined, refuse);
  }
}

function tooMany(offset: number | undefined, refuse: Refuse): never {
  const message = "the file expands past the limit of 10,000 values or 2 MiB";
  return refuse(offset, message, "use fewer aliases; a target can have 1,000 names", "limit");
}

function toValues(root: unknown, refuse: Refuse): Yaml {
  const anchors = new Map<string, unknown>();
  let values = 0;
  let length = 0;

  const convert = (node: unknown, depth: number, aliased: boolean): Yaml => {
    if (++values > MAX_VALUES || length > MAX_EXPANDED) tooMany(startOf(node), refuse);
    if (depth > MAX_DEPTH) {
      refuse(startOf(node), `nested deeper than the limit of ${MAX_DEPTH} levels`, "simplify the file", "limit");
    }
    if (isAlias(node)) {
      if (!anchors.has(node.source))
        refuse(startOf(node), 'YAML takes a value that starts with "*" for an alias', QUOTE_WILDCARD);
      return convert(anchors.get(node.source), depth + 1, true);
    }
    if (isNode(node) && node.anchor && !aliased) anchors.set(node.anchor, node);
    if (isSeq(node)) return node.items.map((item) => convert(item, depth + 1, aliased));
    if (isMap(node)) {
      const entries = new Map<string, Yaml>();
      for (const pair of node.items) {
        const key = convert(pair.key, depth + 1, aliased);
        if (typeof key !== "string") return refuse(startOf(pair.key), "a key is missing or is not text", QUOTE);
        if (entries.has(key)) refuse(startOf(pair.key), "this key is given twice", "join the two, or remove one");
        entries.set(key, convert(pair.value, depth + 1, aliased));
      }
      return withMergeKey(Object.fromEntries(entries));
    }
    if (!isScalar(node) || typeof node.value !== "string") return undefined;
    if (node.value.includes("\ufffd")) refuse(startOf(node), "this line is not UTF-8", "save the file as UTF-8");
    length += node.value.length;
    return node.value;
  };
  return convert(root, 0, false);
}

/** `<<: *other` takes over the keys of other mappings, of which the earlier ones win. */
function withMergeKey(mapping: Mapping): Mapping {
  const { "<<": others, ...own } = mapping;
  const sources = [others].flat();
  if (!sources.every(isMapping)) return mapping;
  return Object.fromEntries([...sources.toReversed(), own].flatMap((source) => Object.entries(source)));
}

function offsetOf(node: unknown, [step, ...rest]: KeyPath): number | undefined {
  if (step === undefined) return undefined;
  if (isSeq(node) && typeof step === "number") return offsetOf(node.items[step], rest) ?? startOf(node.items[step]);
  // A list's only item may be written without the list.
  if (step === 0) return offsetOf(node, rest);
  const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && key.value === step) : undefined;
  return pair && (offsetOf(pair.value, rest) ?? startOf(pair.key));
}
