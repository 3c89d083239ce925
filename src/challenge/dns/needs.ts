// What a DNS provider's settings have a run read and start, so that check can tell whether a unit allows it.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { readText, unlessUnreadable } from "../../base/read.ts";
import { HOMES, isWithin } from "../../base/unit.ts";
import { type ChallengeSettings, needsDnsProvider } from "../../target/target.ts";
import { isPath, parseEnvFile } from "./acme-sh/env-file.ts";
import { filesRun, findInstallation } from "./acme-sh/find.ts";
import type { SettingsOf } from "./provider.ts";

interface DnsNeeds {
  files: string[];
  /** Paths, or names to look for in PATH. */
  programs: string[];
}

export function dnsNeeds({ types, dns }: ChallengeSettings): DnsNeeds {
  if (types && !types.some(needsDnsProvider)) return { files: [], programs: [] };
  if (dns.provider === "acme.sh") return acmeShNeeds(dns);
  if (dns.provider === "lexicon") {
    const directory = dns["config-dir"];
    const files = directory ? [directory, ...lexiconFiles(dns.service).map((name) => join(directory, name))] : [];
    return { files: files.filter(existsSync), programs: ["lexicon"] };
  }
  if (dns.provider === "exec") {
    const commands = [dns.command, dns["cleanup-command"] ?? []].flat();
    if (dns.style !== "certbot") return { files: [], programs: commands };
    return { files: commands.flatMap(filesInHomes), programs: commands.map(programOf) };
  }
  const files = Object.entries(dns).flatMap(([key, value]) => (key.endsWith("-file") ? value : []));
  return { files: files.filter((path) => typeof path === "string"), programs: [] };
}

/** What is missing or malformed is left out, as the test of the route tells of that. */
function acmeShNeeds({ home, service, "env-file": file }: SettingsOf<"acme.sh">): DnsNeeds {
  const installation = unlessUnreadable(() => findInstallation(home));
  const script = installation?.scripts.get(service);
  const scripts = script && installation && unlessUnreadable(() => filesRun(installation, script));
  const variables = file && unlessUnreadable(() => parseEnvFile(file, readText(file) ?? ""));
  const named = Object.values(variables || {}).filter((value) => isPath(value) && existsSync(value));
  return { files: [scripts || [], file ?? [], named].flat(), programs: [] };
}

export const lexiconFiles = (service: string): string[] => ["lexicon.yml", `lexicon_${service}.yml`];

/** The first word of a shell command that sets no variable. */
export const programOf = (command: string): string => command.match(/(?<!\S)[^\s=]+(?!\S)/)?.[0] ?? "";

/** Such as the script in "python3 /root/auth.py". A path elsewhere may well be a log, for which any /tmp will do. */
function filesInHomes(command: string): string[] {
  const paths = command.split(/[\s"'=;&|<>()]+/).filter((word) => word !== programOf(command));
  return paths.filter((path) => HOMES.some((home) => isWithin(path, home)) && existsSync(path));
}
