// certbot's DNS plugins, each of which has its credentials in a file of its own.
import type { Report } from "../base/events.ts";
import { parseRenewal } from "./certbot-syntax.ts";
import { equalOf, nearestWay } from "./dns-providers.ts";
import { readNamed } from "./found.ts";
import type { Dns } from "./methods.ts";
import { reportOmitted } from "./omissions.ts";

interface Options {
  path: string;
  option(name: string, how?: "take" | "peek"): string | undefined;
}

/** Undefined, and reported, if acmake has no equal of the plugin. `locate` finds a file that the options name. */
export function dnsPlugin(
  authenticator: string,
  renewal: Options,
  locate: (path: string) => string,
  report: Report,
): Dns | undefined {
  // Other people's plugins were once named with their package, as in certbot-dns-x:dns-x.
  const service = authenticator.replace(/^.*:/, "").replace(/^(?:certbot-)?dns-/, "");
  const prefix = authenticator.replaceAll("-", "_");
  const [fileOption, waitOption] = [`${prefix}_credentials`, `${prefix}_propagation_seconds`];
  const named = renewal.option(fileOption, "peek");
  const file = named ? readNamed(locate(named), renewal.path, fileOption, report) : undefined;
  const values = parseRenewal(renewal.path, file ?? "", () => {});
  const lacking = new Set<string>();
  const get = (key: string): string | undefined =>
    values.get(`${prefix}_${key}`) || void lacking.add(`${prefix}_${key}`);
  const dns = equalOf("certbot", service, { get, file: () => undefined });
  if (!dns) {
    const cause =
      named && file !== undefined && lacking.size > 0 ? `${locate(named)} has no ${[...lacking].join(", ")}; ` : "";
    const hint = cause + nearestWay("certbot", service);
    return void reportOmitted(report, renewal.path, `the ${authenticator} authenticator`, hint);
  }
  renewal.option(fileOption);
  // certbot only waits. acmake goes on to look for the records, as it does after any delay.
  const hasWait = /^\d+$/.test(renewal.option(waitOption, "peek") ?? "");
  return { ...dns, delay: hasWait ? `${renewal.option(waitOption)}s` : undefined };
}
