// The NAME=value lines of env-file, as a shell would take them, or as acme.sh saves them in account.conf.
import { AcmakeError } from "../../../base/error.ts";
import { parseScript } from "../../../base/shell.ts";
import { userHome } from "./find.ts";

export type Variables = Record<string, string>;

/** Through these, the file could have something run after all. */
const STARTS_CODE = /^(?:PATH|LD_\w+|ENV|BASH_ENV|ACME_OPENSSL_BIN)$/;

/** A word processor's quotes, which a shell would take as part of the value. */
const CURLY_QUOTES = /^[^#=\n]*=[‘’“”„]/;

/** No error shows any part of a line, as a line that is not NAME=value may be a bare secret. */
export function parseEnvFile(path: string, text: string): Variables {
  const { assigned, unread } = parseScript(text, new Map([["HOME", userHome()]]));
  const curly = text.split("\n").findIndex((line) => CURLY_QUOTES.test(line)) + 1;
  const number = unread.find((line) => !/^export(?:\s+\w+)+;?$/.test(line.text))?.number ?? curly;
  if (number > 0) {
    throw new AcmakeError("bad-input", "not a plain NAME=value line", {
      subject: `${path}:${number}`,
      hint: "write NAME='value', with straight quotes and no space around the =; the file is never run, so $(…) and unset variables do not work",
    });
  }
  const refused = [...assigned.keys()].map(withoutSaved).find((name) => STARTS_CODE.test(name));
  if (refused) {
    throw new AcmakeError("bad-input", `sets ${refused}, which decides what is run`, {
      subject: path,
      hint: "remove that line; if a script needs it, set it in request.challenge.env",
    });
  }
  const given = [...assigned].map(([name, value]) => [name, unwrap(value)] as const);
  const bare = given.map(([name, value]) => [withoutSaved(name), value] as const);
  // As in acme.sh, NAME counts for more than SAVED_NAME.
  return Object.fromEntries([...bare, ...given.filter(([name, value]) => value && !name.startsWith("SAVED_"))]);
}

const withoutSaved = (name: string): string => name.replace(/^SAVED_/, "");

/** Such as that of a key. Only its start tells it from a secret in base64, as the file may be hidden or missing. */
export const isPath = (value: string): boolean => /^\/(?:etc|home|opt|root|run|srv|tmp|usr|var)\/\S+$/.test(value);

/** acme.sh saves some values in base64, between two marks. */
export function unwrap(value: string): string {
  const wrapped = /^__ACME_BASE64__START_(.*)__ACME_BASE64__END_$/.exec(value)?.[1];
  return wrapped === undefined ? value : Buffer.from(wrapped, "base64").toString();
}
