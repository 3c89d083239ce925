// What a DNS provider's settings have a run read and start, so that check can tell whether a unit allows it.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { HOMES, isWithin } from "../../base/unit.ts";
import type { ChallengeSettings } from "../../target/target.ts";

interface DnsNeeds {
  files: string[];
  /** Paths, or names to look for in PATH. */
  programs: string[];
}

export function dnsNeeds({ types, dns }: ChallengeSettings): DnsNeeds {
  if (types && !types.includes("dns-01")) return { files: [], programs: [] };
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

export const lexiconFiles = (service: string): string[] => ["lexicon.yml", `lexicon_${service}.yml`];

/** The first word of a shell command that sets no variable. */
export const programOf = (command: string): string => command.match(/(?<!\S)[^\s=]+(?!\S)/)?.[0] ?? "";

/** Such as the script in "python3 /root/auth.py". A path elsewhere may well be a log, for which any /tmp will do. */
function filesInHomes(command: string): string[] {
  const paths = command.split(/[\s"'=;&|<>()]+/).filter((word) => word !== programOf(command));
  return paths.filter((path) => HOMES.some((home) => isWithin(path, home)) && existsSync(path));
}
