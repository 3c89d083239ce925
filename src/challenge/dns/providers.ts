import type { Provider, ProviderContext } from "./provider.ts";
import { acmeDns } from "./providers/acme-dns.ts";
import { acmeSh } from "./providers/acme-sh.ts";
import { cloudflare } from "./providers/cloudflare.ts";
import { exec } from "./providers/exec.ts";
import { hooks } from "./providers/hooks.ts";
import { httpreq } from "./providers/httpreq.ts";
import { lexicon } from "./providers/lexicon.ts";
import { listen } from "./providers/listen.ts";
import { manual } from "./providers/manual.ts";
import { powerdns } from "./providers/powerdns.ts";
import { rfc2136 } from "./providers/rfc2136.ts";

/** The provider that the route names. Throws if its credentials cannot be read. */
export function createProvider(context: ProviderContext): Provider {
  const settings = context.route.challenge.dns;
  switch (settings.provider) {
    case undefined:
    case "hooks":
      return hooks(context);
    case "acme-dns":
      return acmeDns(settings, context);
    case "acme.sh":
      return acmeSh(settings, context);
    case "cloudflare":
      return cloudflare(settings, context);
    case "exec":
      return exec(settings, context);
    case "httpreq":
      return httpreq(settings, context);
    case "lexicon":
      return lexicon(settings, context);
    case "listen":
      return listen(settings, context);
    case "manual":
      return manual(context);
    case "powerdns":
      return powerdns(settings, context);
    case "rfc2136":
      return rfc2136(settings, context);
  }
}
