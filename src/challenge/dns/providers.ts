import { AcmakeError } from "../../base/error.ts";
import type { Provider, ProviderContext } from "./provider.ts";
import { hooks } from "./providers/hooks.ts";

/** The provider that the route names. Throws if its credentials cannot be read. */
export function createProvider(context: ProviderContext): Provider {
  const settings = context.route.challenge.dns;
  switch (settings.provider) {
    case undefined:
    case "hooks":
      return hooks(context);
    default:
      throw new AcmakeError("bad-input", `the DNS provider ${settings.provider} is not available`);
  }
}
