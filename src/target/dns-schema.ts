import * as v from "valibot";
import { duration, flag, httpUrl, list, oneOf, path, text } from "./values.ts";

const shared = {
  resolvers: v.optional(list),
  propagation: v.optional(oneOf(["authoritative", "resolvers", "none"])),
  "propagation-timeout": v.optional(duration),
  delay: v.optional(duration),
  "follow-cname": v.optional(flag),
};

/** request.challenge.dns. Without a provider, hooks publish the records. */
export const dnsSchema = v.variant("provider", [
  v.object({ provider: v.optional(v.literal("hooks")), ...shared }),
  v.object({ provider: v.literal("rfc2136"), server: text, "key-file": path, zone: v.optional(text), ...shared }),
  v.object({ provider: v.literal("listen"), bind: v.optional(text), ...shared }),
  v.object({ provider: v.literal("acme-dns"), url: httpUrl, "credentials-file": path, ...shared }),
  v.object({
    provider: v.literal("httpreq"),
    url: httpUrl,
    username: v.optional(text),
    "password-file": v.optional(path),
    name: v.optional(oneOf(["record", "domain"])),
    ...shared,
  }),
  v.object({ provider: v.literal("powerdns"), url: httpUrl, "api-key-file": path, ...shared }),
  v.object({ provider: v.literal("cloudflare"), "token-file": path, url: v.optional(httpUrl), ...shared }),
  v.object({ provider: v.literal("lexicon"), service: text, "config-dir": v.optional(path), ...shared }),
  v.object({ provider: v.literal("manual"), ...shared }),
  v.object({
    provider: v.literal("exec"),
    command: text,
    "cleanup-command": v.optional(text),
    style: v.optional(oneOf(["lego", "certbot", "dehydrated"])),
    ...shared,
  }),
]);

export type DnsSettings = v.InferOutput<typeof dnsSchema>;
