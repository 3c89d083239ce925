// lego's DNS providers, which take their settings from the environment. lego 5 may have that in a file.
import type { Report } from "../base/events.ts";
import { parseScript } from "../base/shell.ts";
import type { Changes } from "../target/edit.ts";
import { equalOf, nearestWay } from "./dns-providers.ts";
import { isTrusted, readNamed } from "./found.ts";
import { dnsKeys } from "./methods.ts";
import { HINTS, reportOmitted, reportUnread } from "./omissions.ts";
import { type Guide, Settings } from "./settings.ts";

const GUIDE: Guide = {
  // acmake has its own pace, and finds the zone by itself.
  needless: [/\w+_(?:TTL|POLLING_INTERVAL|SEQUENCE_INTERVAL|HTTP_TIMEOUT|DNS_TIMEOUT)|(?:DNSUPDATE|RFC2136)_ZONES/],
  hints: [
    [
      /LEGO_DISABLE_CNAME_SUPPORT/,
      "to publish at _acme-challenge itself, set request.challenge.dns.follow-cname to false",
    ],
    [/LEGO_\w+/, HINTS.compare],
    [/\w+/, "if the DNS provider needs it, add it to its env-file, or to request.challenge.env for a script"],
  ],
};

/** The variable's name, and then the older one that lego still reads. */
const spellingsOf = (name: string): string[] => [
  name,
  name
    .replace(/^CLOUDFLARE_EMAIL$/, "CF_API_EMAIL")
    .replace(/^CLOUDFLARE_/, "CF_")
    .replace(/^DNSUPDATE_/, "RFC2136_"),
];

/** acmake's default propagation-timeout, in seconds. A shorter one would gain nothing. */
const USUAL_TIMEOUT = 300;

export interface LegoDns {
  service: string;
  envFile: string | undefined;
  /** lego's configuration, and the certificate in it. */
  path: string;
  subject: string;
  /** Finds a file that the settings name. */
  locate(path: string): string;
}

/** Undefined, and reported, if acmake has no equal of the provider. */
export function dnsProvider({ service, envFile, path, subject, locate }: LegoDns, report: Report): Changes | undefined {
  const file = envFile ? locate(envFile) : path;
  const text = envFile ? readNamed(file, path, "envFile", report) : undefined;
  const { assigned: variables, unread } = parseScript(text ?? "", new Map());
  reportUnread(
    report,
    file,
    "text that is not NAME='value'",
    unread.map(({ number }) => number),
  );
  const env = new Settings(file, variables);

  const take = (name: string): string | undefined =>
    spellingsOf(name)
      .map((each) => env.take(each))
      .find(Boolean);
  const fileAt = (name: string): string | undefined => {
    const named = take(name);
    return named && readNamed(locate(named), file, name, report);
  };
  // Any variable may instead be in a file of its own.
  const get = (name: string): string | undefined => take(name) ?? (fileAt(`${name}_FILE`)?.trim() || undefined);
  const dns = equalOf("lego", service, { get, file: fileAt });
  if (!dns) return void reportOmitted(report, subject, `DNS validation by ${service}`, nearestWay("lego", service));
  if (dns.provider === "exec" && ![path, file].every(isTrusted)) {
    const hint = "see that no other user can change the script, and set request.challenge.dns; see docs/dns.md";
    return void reportOmitted(report, subject, "DNS validation by exec, as another user chooses its command", hint);
  }

  const timeouts = [...variables.keys()].filter((name) => name.endsWith("_PROPAGATION_TIMEOUT"));
  const timeout = Math.max(0, ...timeouts.map((name) => Number(env.take(name)) || 0));
  const isRaw = dns.provider === "exec" && get("EXEC_MODE") === "RAW";
  env.reportRest(GUIDE, report);
  return {
    ...dnsKeys({ ...dns, "propagation-timeout": timeout > USUAL_TIMEOUT ? `${timeout}s` : undefined }),
    "request.challenge.env": isRaw ? { EXEC_MODE: "RAW" } : undefined,
  };
}
