// Turns the text of conf/alerts into settings. No message repeats a value, as the URLs are secrets.
import * as v from "valibot";
import { AcmakeError } from "../base/error.ts";
import { nearest } from "../base/text.ts";
import { httpUrl, KEYS_EXPECTED, oneOf, path, setting, text, words } from "../target/values.ts";
import { isMapping, type KeyPath, readYaml, type Yaml, type YamlFile } from "../target/yaml.ts";

/** Narrower than RFC 5322, so that no sendmail can take one for an option, a file, a program or a route. */
const ADDRESS = /^(?=.{1,254}$)\w[\w.+='-]*(?:@[A-Za-z\d][A-Za-z\d.-]*)?$/;

const NO_VALUE = "needs a value\nadd it, or remove the key";

const noKeys = (way: string): string => `must hold keys\nwrite it as ${way}: {url: "https://…"}`;

export const addresses = v.pipe(
  words(
    v.pipe(
      text,
      v.transform((address) => address.replace(/^mailto:/i, "")),
      v.regex(ADDRESS, "must be plain addresses or users\nwrite each as hostmaster@example.com or root, in ASCII"),
    ),
    "addresses",
  ),
  v.check((list) => list.length > 0, NO_VALUE),
);

const endpoint = {
  url: setting(httpUrl, "The URL. It is a secret, so a run closes this file to other users."),
  "url-file": setting(path, "A file that holds the URL, in place of url."),
};

/** Where a URL is to be found. It has exactly one of the two. */
export type Endpoint = v.InferOutput<v.ObjectSchema<typeof endpoint, undefined>>;

const hasOneUrl = <T extends Endpoint>(): v.CheckAction<T, string> =>
  v.check(
    (keys) => (keys.url === undefined) !== (keys["url-file"] === undefined),
    "needs either url or url-file\ngive exactly one of the two",
  );

const format = setting(oneOf(["json", "slack", "ntfy"]), "What the receiver expects; json by default.");

export const alertsSchema = v.object({
  mail: setting(addresses, "Who gets alerts through this machine's sendmail."),
  webhook: setting(v.pipe(v.object({ ...endpoint, format }, KEYS_EXPECTED), hasOneUrl()), "Where alerts are posted."),
  heartbeat: setting(
    v.pipe(v.object(endpoint, KEYS_EXPECTED), hasOneUrl()),
    "What is fetched after each whole run in which nothing needs attention.",
  ),
});

export type AlertSettings = v.InferOutput<typeof alertsSchema>;

const KEYS = { mail: [], webhook: ["url", "url-file", "format"], heartbeat: ["url", "url-file"] };

export interface ParsedAlerts {
  /** Without the ways that are wrongly set. */
  settings: AlertSettings;
  /** The keys at the top. */
  written: string[];
  errors: AcmakeError[];
}

/** Each way is checked by itself, so that the others can tell of its fault. Throws if the text is not YAML. */
export function parseAlerts(file: string, contents: string): ParsedAlerts {
  const source = readYaml(file, contents);
  const settings: AlertSettings = {};
  const errors = unknownKey(source, source.values, Object.keys(KEYS), []);
  for (const [way, keys] of Object.entries(KEYS)) {
    if (!Object.hasOwn(source.values, way)) continue;
    const value = source.values[way];
    const unknown = keys.length > 0 ? unknownKey(source, value, keys, [way]) : [];
    const result = v.safeParse(alertsSchema, { [way]: value }, { abortEarly: true });
    errors.push(...unknown);
    if (value === undefined) errors.push(badValue(source, [way], NO_VALUE));
    else if (keys.length > 0 && !isMapping(value)) errors.push(badValue(source, [way], noKeys(way)));
    else if (result.success) Object.assign(settings, result.output);
    else if (unknown.length === 0) {
      const [{ path = [], message }] = result.issues;
      const at = path.map(({ key }) => (typeof key === "number" ? key : String(key)));
      errors.push(badValue(source, at, message));
    }
  }
  return { settings, written: Object.keys(source.values), errors };
}

/** `problem` is a cause and perhaps a hint, a line each. */
function badValue(source: YamlFile, at: KeyPath, problem: string): AcmakeError {
  const key = at.filter((step) => typeof step === "string").join(".");
  const [cause, hint = `correct ${key}`] = problem.split("\n");
  return new AcmakeError("bad-input", `${key}: ${cause}`, { subject: source.locate(at), hint });
}

/** The first at this level, if there is one. */
function unknownKey(source: YamlFile, value: Yaml, known: string[], parent: KeyPath): AcmakeError[] {
  const key = Object.keys(isMapping(value) ? value : {}).find((each) => !known.includes(each));
  if (key === undefined) return [];
  // Where a colon or its space is missing, the key holds the URL.
  const isWord = /^[a-z_ -]{1,20}$/i.test(key);
  const guess = isWord && nearest(key, known);
  const message = `unknown key${isWord ? ` "${key}"` : ""}${parent.length > 0 ? ` under ${parent[0]}` : ""}`;
  const hint = guess ? `did you mean ${guess}?` : `the keys here are ${known.join(", ")}; write each as "key: value"`;
  return [new AcmakeError("bad-input", message, { subject: source.locate([...parent, key]), hint })];
}
