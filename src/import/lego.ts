import { existsSync } from "node:fs";
import { basename, join } from "node:path";
import * as v from "valibot";
import { AcmakeError } from "../base/error.ts";
import { certificateFacts } from "../pki/certificate.ts";
import { PROVIDERS, resolveProvider } from "../target/providers.ts";
import {
  type Found,
  type FoundAccount,
  type Lineage,
  pathsIn,
  readEach,
  readIssued,
  readKeyFile,
  readRequired,
  reportOmitted,
  type Source,
} from "./found.ts";
import { parseJson } from "./json.ts";

const url = v.pipe(v.string(), v.url());
const ACCOUNT = v.object({ email: v.optional(v.string()), registration: v.object({ uri: url }) });
const RESOURCE = v.object({ certUrl: url });

type Account = FoundAccount & { host: string; email: string | undefined };

export function readLego({ directory, providers, report }: Source): Found {
  const homes = pathsIn(join(directory, "accounts")).flatMap(pathsIn);
  const registered = homes.filter((home) => existsSync(join(home, "account.json")));
  const accounts = readEach(registered, report, (home) => readAccount(home, providers));
  const files = pathsIn(join(directory, "certificates")).filter((path) => /(?<!\.issuer)\.crt$/.test(path));
  const lineages = readEach(files, report, (path) => readLineage(path, accounts, providers));
  if (lineages.length > 0) {
    const hint = "unless it was a plain --http or --tls, set request.challenge in conf/target; then run: acmake check";
    reportOmitted(report, directory, "the challenge method and hooks, which lego takes from its command line", hint);
  }
  return { accounts, lineages };
}

function readAccount(home: string, providers: string[]): Account {
  const file = join(home, "account.json");
  const { email, registration } = parseJson(readRequired(file), file, ACCOUNT, "the account file of lego 4");
  const key = readKeyFile(join(home, "keys", `${basename(home)}.key`));
  return { provider: providerAt(registration.uri, providers), key, host: new URL(registration.uri).host, email };
}

function readLineage(path: string, accounts: Account[], providers: string[]): Lineage {
  const stem = path.replace(/\.crt$/, "");
  const { certUrl } = parseJson(
    readRequired(`${stem}.json`),
    `${stem}.json`,
    RESOURCE,
    "lego's record of a certificate",
  );
  const issued = readIssued(`${stem}.key`, path, `${stem}.issuer.crt`);
  // lego does not record which of a CA's accounts ordered it. Any of them can renew.
  const account = accounts.find(({ host }) => host === new URL(certUrl).host);
  return {
    origin: path,
    names: certificateFacts(issued.chain[0]).names,
    provider: account?.provider ?? providerAt(certUrl, providers),
    account,
    issued,
    keys: { "request.account.email": account?.email || undefined },
  };
}

/** lego does not keep the directory's URL, only those of other things at the same CA. */
function providerAt(resource: string, named: string[]): string {
  const { host } = new URL(resource);
  const known = [...named, ...PROVIDERS.values()].find((provider) => new URL(provider).host === host);
  // The forms of step-ca and of Pebble.
  const derived = resource
    .replace(/(\/acme\/[^/]+)\/(?:account|certificate)\/[^/]+$/, "$1/directory")
    .replace(/\/(?:my-account|certZ)\/[^/]+$/, "/dir");
  if (known || derived !== resource) return known ?? resolveProvider(derived);
  throw new AcmakeError("bad-input", `lego did not record the directory URL of ${host}`, {
    hint: "import again with --provider and the URL that lego had as --server",
  });
}
