// What a DNS script printed, fit to show. Many print the request or the answer that failed, credentials and all.
import { outputLines } from "../../../base/child.ts";
import type { CallResult } from "./call.ts";
import { isPath, unwrap, type Variables } from "./env-file.ts";

const SECRET_NAME = "token|secret|pass|_pwd|key|auth|session|cookie|signature|credential";

/** A field of JSON, XML or a form with such a name. It catches a token that a script was given, and has not yet used. */
const SECRET_FIELD = new RegExp(
  String.raw`((?:${SECRET_NAME})[\w-]*(?:\\?"\s*:\s*\\?"|=['"]?|>))[^\s"'&<\\]{4,}`,
  "gi",
);

const PLAIN_HEADER = /^(?:accept|content-|host:|user-agent:)/i;

/** `documented` names the script's variables, which it may also inherit. What is part of `record` is no secret. */
export function shownOutput(result: CallResult, variables: Variables, documented: string[], record: string): string[] {
  const { child, saved, headers } = result;
  const isSecret = (name: string): boolean => documented.includes(name) || new RegExp(SECRET_NAME, "i").test(name);
  const values = [
    ...Object.values(variables),
    ...Object.entries(process.env).flatMap(([name, value = ""]) => (isSecret(name) ? value : [])),
    ...[saved.account, saved.domain].flatMap(Object.values).map(unwrap),
    ...headers.flatMap((header) => (PLAIN_HEADER.test(header) ? [] : credentialsIn(header))),
  ];
  const secrets = values.flatMap((value) =>
    value.length < 4 || record.includes(value) || isPath(value) ? [] : spellings(value),
  );
  return outputLines(child, secrets).map((line) => line.replace(SECRET_FIELD, "$1[redacted]"));
}

/** The value, and the tokens in one such as "Bearer TOKEN" or "id=TOKEN; other=TOKEN". */
function credentialsIn(header: string): string[] {
  const value = header.replace(/^[^:]*:\s*/, "");
  return [value, ...(value.match(/[^\s;,="']{12,}/g) ?? [])];
}

/** As it may stand in a request. Where acme.sh prints a backslash, it and what follows come out as something else. */
function spellings(secret: string): string[] {
  const bytes = Buffer.from(secret);
  const percent = (byte: number): string => `%${byte.toString(16).padStart(2, "0")}`;
  const inUrl = bytes.toString("latin1").replace(/[^\w.~-]/g, (character) => percent(character.charCodeAt(0)));
  return [
    secret,
    ...secret.split(/\\./),
    JSON.stringify(secret).slice(1, -1),
    inUrl,
    inUrl.replace(/%../g, (code) => code.toUpperCase()),
    bytes.toString("base64"),
    bytes.toString("hex"),
  ];
}
