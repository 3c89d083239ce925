// The DNS scripts of an installed acme.sh, which reach some 200 DNS hosts.
import { dirname } from "node:path";
import { findIn, searchPath } from "../../../base/child.ts";
import { unique } from "../../../base/collections.ts";
import { orElse, programHint } from "../../../base/confinement.ts";
import { AcmakeError, asError } from "../../../base/error.ts";
import { readText } from "../../../base/read.ts";
import { refuseWritable } from "../../../hooks/find.ts";
import { type CallResult, callScript, prefixOf } from "../acme-sh/call.ts";
import { parseEnvFile, type Variables } from "../acme-sh/env-file.ts";
import { findInstallation, isInUsualPlace, refuseOpenFiles } from "../acme-sh/find.ts";
import { shownOutput } from "../acme-sh/output.ts";
import { findService, type Service, usageOf } from "../acme-sh/services.ts";
import { inTurn } from "../program.ts";
import type { Provider, ProviderContext, SettingsOf, TxtRecord } from "../provider.ts";

/** By curl's exit status. A script goes on after these, and then blames the domain or the credentials. */
const CURL_FAULTS: Partial<Record<string, string>> = {
  6: "it could not find the address of the DNS host's API",
  7: "it could not connect to the DNS host's API",
  28: "the DNS host's API did not answer in time",
  60: "it does not trust the certificate of the DNS host's API",
};

export function acmeSh(settings: SettingsOf<"acme.sh">, context: ProviderContext): Provider {
  const { route, report } = context;
  const { home, "env-file": file } = settings;
  const installation = findInstallation(home);
  const { program } = installation;
  const service = findService(installation, settings.service);
  const { script } = service;
  refuseOpenFiles(installation, script);
  if (!home && !isInUsualPlace(installation)) {
    const message = "acme.sh was found through this environment, which a timer's or cron's runs may not have";
    report({
      type: "warning",
      subject: route.file,
      message,
      hint: `set request.challenge.dns.home: ${dirname(program)}`,
    });
  }
  const given = { ...route.challenge.env, ...(file ? readVariables(file, service, context) : {}) };
  warnOfWget(script, given, context);
  refuseEnrolment(service, { ...process.env, ...given });
  // A few scripts read a setting only under the name that they saved it by.
  const variables = { ...Object.fromEntries(Object.entries(given).map(([k, v]) => [`SAVED_${k}`, v])), ...given };
  const correct = file ? `check the variables in ${file}` : "put the variables in a file, and name it as env-file";

  // What the script saves lasts for the round, in memory: some need it to add a second value, or to remove one.
  let account: Variables = {};
  const domains = new Map<string, Variables>();
  const said = new Map<TxtRecord, string[]>();

  async function run(words: string[], name: string, signal: AbortSignal): Promise<CallResult> {
    const saved = { account, domain: domains.get(name) ?? {} };
    const result = await callScript({ program, script, words, variables, saved }, signal);
    account = result.saved.account;
    domains.set(name, result.saved.domain);
    return result;
  }

  async function call(action: "add" | "rm", record: TxtRecord, signal: AbortSignal): Promise<void> {
    const { challenge, name, value } = record;
    const called = `${prefixOf(script)}_${action}`;
    const result = await inTurn(context, () => run([called, name, value], name, signal));
    const { child, httpStatus } = result;
    const output = shownOutput(result, given, service.variables, name);
    const details = [...output, ...(httpStatus ? [`the last answer to it was HTTP ${httpStatus}`] : [])];
    const message = `acme.sh's ${called} ${child.ending}`;
    warnOfNewTokens(given, result.saved.account, context);
    if (action === "add") said.set(record, [message, ...details]);
    if (child.status === 0) return report({ type: "debug", subject: challenge.name, message, details });
    const fault = httpStatus ? undefined : CURL_FAULTS[/curl.*error code: (\d+)/.exec(output.join("\n"))?.[1] ?? ""];
    if (fault) {
      const hint = "check the network, and any address among its variables";
      throw new AcmakeError("hook", `${message}: ${fault}`, { details: unique(details), hint });
    }
    throw new AcmakeError("hook", message, {
      details: [...details, `it was given the record ${name}`, ...(action === "add" ? usageOf(service) : [])],
      hint: orElse(programHint(output), correct),
    });
  }

  return {
    capacity: "unknown",
    add: (record, signal) => call("add", record, signal),
    remove: (record, signal) => call("rm", record, signal),
    explainMissing: (record) => ({
      details: said.get(record) ?? [],
      hint: `if the DNS host is only slow, raise request.challenge.dns.propagation-timeout; or else ${correct}`,
    }),
  };
}

function readVariables(path: string, service: Service, { secret }: ProviderContext): Variables {
  try {
    secret(path, "env-file");
  } catch (thrown) {
    const error = asError(thrown);
    throw error.with({ details: [...error.details, ...usageOf(service)] });
  }
  // Some scripts take a command in a variable.
  refuseWritable(path, "this file, so it is not used");
  return parseEnvFile(path, readText(path) ?? "");
}

/**
 * Without one of these variables, the script makes itself an account or a key, and waits for a person to approve it.
 * acmake keeps nothing that a script saves, so each run would make another.
 */
const ENROLLED_BY: Partial<Record<string, string[]>> = {
  acmedns: ["ACMEDNS_PASSWORD"],
  dynv6: ["DYNV6_TOKEN", "KEY", "dynv6_token", "dynv6_keyfile"],
  ovh: ["OVH_CK"],
  yandex360: ["YANDEX360_ACCESS_TOKEN", "YANDEX360_REFRESH_TOKEN"],
};

function refuseEnrolment(service: Service, env: Partial<Variables>): void {
  const names = ENROLLED_BY[service.name];
  if (!names || names.some((name) => env[name])) return;
  throw new AcmakeError("bad-input", `acme.sh's ${service.name} needs ${names[0]}, which is not set`, {
    details: usageOf(service),
    hint: "get it from the DNS host, or from the files of an acme.sh that has been set up for it; put it in env-file",
  });
}

/** Only curl can be given a request in another way than by its arguments. */
function warnOfWget(script: string, given: Variables, { route, report }: ProviderContext): void {
  const isChosen = (given.ACME_USE_WGET ?? process.env.ACME_USE_WGET ?? "").replace(/^0$/, "") !== "";
  const hasCurl = findIn(given.PATH?.split(":") ?? searchPath(), "curl") !== undefined;
  if ((hasCurl && !isChosen) || !/\b_(?:get|post) /.test(readText(script) ?? "")) return;
  report({
    type: "warning",
    subject: route.file,
    message: "without curl, acme.sh puts the credentials in wget's arguments, which other users can see",
    hint: isChosen ? "remove ACME_USE_WGET" : "install curl",
  });
}

/** OAuth lets a server withdraw a refresh token when it gives out the next (RFC 6749 section 6). */
function warnOfNewTokens(given: Variables, saved: Variables, { route, report }: ProviderContext): void {
  for (const [name, value] of Object.entries(given)) {
    if (!/refresh_?token/i.test(name) || (saved[`SAVED_${name}`] ?? value) === value) continue;
    report({
      type: "warning",
      subject: route.file,
      message: `the DNS host has replaced ${name}, and acmake keeps nothing that a script saves`,
      hint: "see with acmake check that the old one still works; if not, use a credential that does not change",
    });
  }
}
