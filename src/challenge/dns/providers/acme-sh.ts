// The DNS scripts of an installed acme.sh.
import { existsSync, mkdtempSync, rmSync } from "node:fs";
import { homedir, tmpdir } from "node:os";
import { join } from "node:path";
import { AcmakeError } from "../../../base/error.ts";
import { redact } from "../../../base/text.ts";
import { runProgram } from "../program.ts";
import type { Provider, ProviderContext, SettingsOf, TxtRecord } from "../provider.ts";

const CALL = `acmake_call() { "$acmake_function" "$acmake_name" "$acmake_value"; }
acmake_script=$1 acmake_function=$2 acmake_name=$3 acmake_value=$4
set -- :
. "$0"
_initpath
. "$acmake_script" && acmake_call`;

export function acmeSh(settings: SettingsOf<"acme.sh">, context: ProviderContext): Provider {
  const { service, "env-file": file } = settings;
  const homes = settings.home ? [settings.home] : ["/usr/share/acme.sh", join(homedir(), ".acme.sh")];
  const home = homes.find((each) => existsSync(join(each, "acme.sh")));
  if (!home) throw new AcmakeError("bad-input", "acme.sh was not found", { hint: "install it" });
  const lines = file ? context.secret(file, "env-file").matchAll(/^(?:export )?(\w+)=(["']?)(.*)\2$/gm) : [];
  const variables = Object.fromEntries([...lines].map(([, name = "", , value = ""]) => [name, value]));
  const paths = [join(home, "acme.sh"), join(home, "dnsapi", `dns_${service}.sh`)];

  async function call(action: "add" | "rm", { name, value }: TxtRecord, signal: AbortSignal): Promise<void> {
    const directory = mkdtempSync(join(tmpdir(), "acmake-"));
    try {
      const env = { ...variables, LE_WORKING_DIR: directory, LE_CONFIG_HOME: directory };
      const words = [...paths, `dns_${service}_${action}`, name, value];
      const run = await runProgram(context, ["/bin/sh", "-c", CALL, ...words], signal, env);
      if (run.status === 0) return;
      const details = run.output.map((line) => redact(line, Object.values(variables).filter(Boolean)));
      throw new AcmakeError("hook", `acme.sh's dns_${service}_${action} ${run.ending}`, { details });
    } finally {
      rmSync(directory, { recursive: true, force: true });
    }
  }

  return {
    capacity: "unknown",
    add: (record, signal) => call("add", record, signal),
    remove: (record, signal) => call("rm", record, signal),
  };
}
