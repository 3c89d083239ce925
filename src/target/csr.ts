import { AcmakeError } from "../base/error.ts";
import { readBytes } from "../base/read.ts";
import { abridge } from "../base/text.ts";
import type { Target } from "./target.ts";
import { MAX_WORDS } from "./values.ts";
import type { YamlFile } from "./yaml.ts";

/** Completes a target from its certificate request, which settles the key and the names that are ordered. */
export async function withCsr(target: Target, path: string, { locate }: YamlFile): Promise<Target> {
  const refuse = (message: string, hint: string): never => {
    throw new AcmakeError("bad-input", `request.csr: ${message}`, { subject: locate(["request", "csr"]), hint });
  };
  const bytes = readBytes(path) ?? refuse(`there is no file ${path}`, "put the request there, or correct the path");
  const { parseCsr } = await import("../pki/x509.ts");
  const { names, keyId } = parseCsr(bytes, path);

  const remake = "make a new request, or correct the target";
  const lacking = [...target.names, ...target.requestNames].filter((name) => !names.includes(name));
  if (lacking.length > 0) refuse(`${path} lacks ${abridge(lacking)}`, remake);
  if (names.length > MAX_WORDS) refuse(`${path} has more than the limit of 1,000 names`, remake);
  if (target.install.some(({ contents }) => contents.includes("privkey"))) {
    refuse("the key is held elsewhere, so it cannot be installed", "remove privkey from install.contents");
  }
  const wanted = target.names.length > 0 ? target.names : names;
  // No order could change the type of this key, so a demand for another type would never be met.
  return { ...target, names: wanted, requestNames: names, requiredKeyType: undefined, csr: { path, keyId } };
}
