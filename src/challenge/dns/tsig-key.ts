import { AcmakeError } from "../../base/error.ts";

export interface TsigKey {
  /** In lower case, without a final dot. */
  name: string;
  /** Its name on the wire, and Node's name for its hash. */
  algorithm: string;
  hash: string;
  secret: Buffer;
}

type Fields = Partial<Record<"name" | "algorithm" | "secret", string>>;

const HASHES = ["sha256", "sha384", "sha512", "sha224", "sha1", "md5"];
const BASE64 = /^(?:[A-Za-z0-9+/]{4})*(?:[A-Za-z0-9+/]{2}(?:==)?|[A-Za-z0-9+/]{3}=?)?$/;

/** Reads what BIND's tsig-keygen or Knot's keymgr wrote. No error quotes the file, since any of it may be the secret. */
export function parseTsigKey(text: string, path: string): TsigKey {
  const fault = (message: string, hint = "give the file that `tsig-keygen NAME` or `keymgr -t NAME` writes"): Error =>
    new AcmakeError("bad-input", message, { subject: path, hint });
  const keys = [bindKeys, knotKeys, oneLineKeys].map((read) => read(text)).find((found) => found.length > 0) ?? [];
  if (keys.length > 1) throw fault(`holds ${keys.length} TSIG keys`, "put the key for acmake in a file of its own");
  if (!keys[0]) throw fault("not a TSIG key in BIND's or Knot's form");
  const { name = "", algorithm = "", secret = "" } = keys[0];
  if (!/^(?=.{1,253}$)[\w-]{1,63}(?:\.[\w-]{1,63})*\.?$/.test(name)) throw fault("the key's name is not a domain name");
  const hash = algorithm.toLowerCase().replace(/^hmac-|(\.sig-alg\.reg\.int)?\.?$/g, "");
  if (!HASHES.includes(hash)) {
    throw fault("the key's algorithm is missing or unknown", `use ${HASHES.map((each) => `hmac-${each}`).join(", ")}`);
  }
  const base64 = secret.replace(/\s/g, "");
  if (!base64 || !BASE64.test(base64)) throw fault("the key's secret is missing or is not base64");
  return {
    name: name.toLowerCase().replace(/\.$/, ""),
    algorithm: hash === "md5" ? "hmac-md5.sig-alg.reg.int" : `hmac-${hash}`,
    hash,
    secret: Buffer.from(base64, "base64"),
  };
}

/** key "NAME" { algorithm ALGORITHM; secret "SECRET"; }; */
function bindKeys(text: string): Fields[] {
  // A quoted secret may contain "//".
  const plain = text.replace(/("[^"\n]*")|#.*|\/\/.*|\/\*[\s\S]*?\*\//g, "$1");
  return [...plain.matchAll(/\bkey\s+"?([^"\s{]+)"?\s*\{([^}]*)\}/gi)].map(([, name, body = ""]) => {
    const field = (key: string): string | undefined =>
      new RegExp(`\\b${key}\\s+"?([^";]+)`, "i").exec(body)?.[1]?.trim();
    return { name, algorithm: field("algorithm"), secret: field("secret") };
  });
}

/** The items under `key:` in knot.conf, each with an id, an algorithm and a secret. */
function knotKeys(text: string): Fields[] {
  const items = text.split(/^[ \t]*-[ \t]/m).filter((item) => /^[ \t]*secret:/m.test(item));
  return items.map((item) => {
    const field = (key: string): string | undefined =>
      new RegExp(`^[ \\t]*${key}:[ \\t]*["']?([^"'\\s]+)`, "m").exec(item)?.[1];
    return { name: field("id"), algorithm: field("algorithm"), secret: field("secret") };
  });
}

/** [ALGORITHM:]NAME:SECRET, as knsupdate and kdig read it. */
function oneLineKeys(text: string): Fields[] {
  const lines = [...text.matchAll(/^[ \t]*(?:([\w.-]+):)?([\w.-]+):([^\s:]+)[ \t]*$/gm)];
  return lines.map(([, algorithm = "hmac-sha256", name, secret]) => ({ name, algorithm, secret }));
}
