// What acmake has in place of the settings that several clients have in common.
import * as v from "valibot";
import { unique } from "../base/collections.ts";
import type { Report } from "../base/events.ts";
import type { Changes } from "../target/edit.ts";
import { email } from "../target/schema.ts";
import { reportOmitted } from "./omissions.ts";

/** A target has room for one email address. */
export function firstAddress(list: string | undefined, subject: string, report: Report): string | undefined {
  const [first, ...others] = list?.split(/[\s,]+/).filter(Boolean) ?? [];
  const hint = "an imported account keeps the addresses that it has";
  if (first && !v.is(email, first))
    return void reportOmitted(report, subject, "the email address, which is not valid", hint);
  if (others.length > 0) reportOmitted(report, subject, "every email address but the first", hint);
  return first;
}

/** The key for the web servers that have these document roots. */
export function webroots(roots: string[]): Changes {
  const paths = unique(roots.map((root) => `${root.replace(/\/+$/, "")}/.well-known/acme-challenge`));
  return { "request.challenge.webroot-paths": paths.length > 0 ? paths : undefined };
}

/** If the way in which http-01 was answered `isLost`, and there is no other type, the choice is left to conf/target. */
export function challengeTypes(types: string[], isLost = false): Changes {
  const isOpen = types.every((type) => isLost && type === "http-01");
  return { "request.challenge.types": isOpen ? undefined : unique(types) };
}

/** The keys for a kind of key such as ec-384, EC256, 2048 or RSA4096. Undefined if acmake makes none of that kind. */
export function keyKind(kind: string): Changes | undefined {
  const [, curve, size] = /^(?:ec-?(256|384|521)|(?:rsa)?(2048|3072|4096))$/i.exec(kind) ?? [];
  if (!curve && !size) return undefined;
  return {
    "request.key.type": curve ? "ecdsa" : "rsa",
    "request.key.ecdsa-curve": curve && `nistp${curve}`,
    "request.key.rsa-size": size,
  };
}

/** The keys that have acmake run another client's DNS script, if `command` is no more than a script's path. */
export function dnsScript(style: string, command: string | undefined, cleanup?: string): Changes | undefined {
  const isPath = (line: string): boolean => /^\/[\w./+-]+$/.test(line);
  if (!command || !isPath(command) || (cleanup && !isPath(cleanup))) return undefined;
  return {
    "request.challenge.dns.provider": "exec",
    "request.challenge.dns.style": style,
    "request.challenge.dns.command": command,
    "request.challenge.dns.cleanup-command": cleanup,
  };
}

/** The keys that wait for a fixed time instead of looking for the records. */
export function fixedWait(duration: string): Changes {
  return { "request.challenge.dns.propagation": "none", "request.challenge.dns.delay": duration };
}
