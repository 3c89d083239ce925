// An imported target inherits from conf/target, like any other. That may fill gaps, but not undo what is carried over.
import type { Changes } from "../target/edit.ts";
import { firstType, type Settings } from "../target/target.ts";

/** `keys`, with what it takes for them to hold over the `usual` settings. An empty value takes a default away. */
export function overDefaults(keys: Changes, usual: Settings): Changes {
  const { challenge, requiredKeyType, key, issuers } = usual;
  const own = { ...keys };
  const [types, type] = [keys["request.challenge.types"], keys["request.key.type"]];
  // Where http-01 comes first anyway, the other types are left to stand in for it.
  if (String(types) === "http-01" && firstType(challenge) === "http-01") own["request.challenge.types"] = undefined;
  // Beside these hooks, acmake would open no port and write no web root.
  if (challenge.hooks?.length && types && String(types) !== "dns-01") own["request.challenge.hooks"] = [];
  if ("cleanup-command" in challenge.dns && keys["request.challenge.dns.command"]) {
    const isCertbot = keys["request.challenge.dns.style"] === "certbot";
    own["request.challenge.dns.cleanup-command"] ??= isCertbot ? "/bin/true" : keys["request.challenge.dns.command"];
  }
  if (type && requiredKeyType && type !== requiredKeyType) own["satisfy.key.type"] ??= "";
  if (type && key.id) own["request.key.id"] = "";
  if (issuers[0].profile && keys["request.preferred-profile"]) own["request.profile"] ??= "";
  return own;
}
