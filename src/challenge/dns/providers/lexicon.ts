// The command of the dns-lexicon package, which speaks to many DNS services.

import { join } from "node:path";
import { startHint } from "../../../base/child.ts";
import { orElse, programHint } from "../../../base/confinement.ts";
import { AcmakeError, asError } from "../../../base/error.ts";
import { readDirectory, readText } from "../../../base/read.ts";
import { redact } from "../../../base/text.ts";
import { lexiconFiles } from "../needs.ts";
import { runProgram } from "../program.ts";
import type { Provider, ProviderContext, SettingsOf, TxtRecord } from "../provider.ts";
import { suffixes } from "../query.ts";

const INSTALL = "install lexicon in a directory of PATH: Debian's package of that name, or dns-lexicon from PyPI";

export function lexicon(settings: SettingsOf<"lexicon">, context: ProviderContext): Provider {
  const { service, "config-dir": directory } = settings;
  const secrets = directory ? secretsIn(directory, service, context) : [];

  async function call(action: "create" | "delete", record: TxtRecord, signal: AbortSignal): Promise<void> {
    const { name, value } = record;
    const zone = record.zone?.name;
    // Without --delegated, lexicon takes the registered domain for the zone. A value may begin with "-".
    const options = [...(directory ? [`--config-dir=${directory}`] : []), ...(zone ? [`--delegated=${zone}`] : [])];
    const words = [service, action, zone ?? suffixes(name)[1] ?? name, "TXT", `--name=${name}`, `--content=${value}`];
    const run = await runProgram(context, ["lexicon", ...options, ...words, "--output=JSON"], signal).catch((error) => {
      signal.throwIfAborted();
      throw asError(error).with({ hint: orElse(startHint("lexicon", context.route.challenge.env), INSTALL) });
    });
    const declined = action === "create" && run.stdout.trim() === "false";
    if (run.status === 0 && !declined) return;
    // A Python traceback ends with its cause, which may quote a URL with the credentials in it.
    const cause = run.output.slice(-1).map((line) => line.replace(/\?\S+|(?<=\/\/)[^\s/]+@/g, "…"));
    throw new AcmakeError("hook", `lexicon could not ${action} the TXT record ${name} at ${service}`, {
      details: cause.map((line) => redact(line, secrets)),
      hint: orElse(
        programHint(run.output),
        `check the credentials and the zone with: lexicon ${options.join(" ")} ${service} list ${words[2]} TXT`,
      ),
    });
  }

  return {
    capacity: "unknown",
    add: (record, signal) => call("create", record, signal),
    remove: (record, signal) => call("delete", record, signal),
  };
}

/** The credentials in lexicon's own files. Reading them also warns of a file that others can read. */
function secretsIn(directory: string, service: string, { secret }: ProviderContext): string[] {
  const names = readDirectory(directory).map(({ name }) => name);
  const files = lexiconFiles(service).filter((name) => names.includes(name));
  if (files.length === 0) {
    throw new AcmakeError("bad-input", `has neither lexicon.yml nor lexicon_${service}.yml`, {
      subject: directory,
      hint: "put lexicon's settings there, or correct request.challenge.dns.config-dir",
    });
  }
  return files
    .map((name) => join(directory, name))
    .filter((path) => readText(path)?.trim())
    .flatMap((path) => [...secret(path, "config-dir").matchAll(/\bauth_\w+:[ \t]*["']?([^"'\s]{4,})/g)])
    .flatMap(([, value]) => value ?? []);
}
