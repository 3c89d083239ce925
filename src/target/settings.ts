// From validated keys to Settings. As in acmetool, an empty or zero value means the built-in default.
import { unique } from "../base/collections.ts";
import { DEFAULT_PROVIDER } from "./providers.ts";
import type { TargetFile } from "./schema.ts";
import type { ChallengeSettings, Issuer, Settings } from "./target.ts";
import { clampRsaSize } from "./target.ts";

type Request = NonNullable<TargetFile["request"]>;

export function toSettings({
  satisfy = {},
  request = {},
  label = "",
  priority = 0,
  install = [],
}: TargetFile): Settings {
  const { key = {}, fallback = [] } = request;
  const requiredKeyType = satisfy.key?.type || undefined;
  const shared = { email: request.account?.email, "agree-terms": request.account?.["agree-terms"] };
  return {
    label,
    priority,
    margin: satisfy.margin || undefined,
    requiredKeyType,
    issuers: [toIssuer(request), ...fallback.map((other) => toIssuer(other, shared))],
    key: {
      type: requiredKeyType ?? (key.type || undefined),
      curve: key["ecdsa-curve"] || undefined,
      rsaSize: key["rsa-size"] ? clampRsaSize(key["rsa-size"]) : undefined,
      id: key.id || undefined,
      reuse: key.reuse ?? false,
    },
    placeholder: request.placeholder ?? false,
    mustStaple: request["ocsp-must-staple"] ?? false,
    challenge: toChallenge(request.challenge),
    install,
  };
}

function toIssuer(keys: Request, inherited: Request["account"] = {}): Issuer {
  const { email = inherited.email, "agree-terms": agreeTerms = inherited["agree-terms"], eab } = keys.account ?? {};
  return {
    provider: keys.provider ?? DEFAULT_PROVIDER,
    caBundle: keys["ca-bundle"],
    email: email || undefined,
    agreeTerms: agreeTerms ?? false,
    eab: eab && { kid: eab.kid, keyFile: eab["key-file"] },
    profile: keys.profile || undefined,
    preferredChain: keys["preferred-chain"] || undefined,
  };
}

function toChallenge(keys: Request["challenge"] = {}): ChallengeSettings {
  return {
    types: keys.types && unique(keys.types),
    webrootPaths: unique(keys["webroot-paths"] ?? []),
    httpPorts: unique(keys["http-ports"] ?? []),
    httpSelfTest: keys["http-self-test"] ?? true,
    tlsAlpnPorts: unique(keys["tls-alpn-ports"] ?? []),
    env: keys.env ?? {},
    hooks: keys.hooks,
    parallelHooks: keys["parallel-hooks"] ?? false,
    dns: keys.dns ?? {},
  };
}
