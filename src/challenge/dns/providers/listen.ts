import type { AcmakeError } from "../../../base/error.ts";
import { formatAddress } from "../../../base/listen.ts";
import type { Provider, ProviderContext, SettingsOf } from "../provider.ts";
import { toDnsAddress } from "../query.ts";

export function listen({ bind = ":53" }: SettingsOf<"listen">, { nameServer }: ProviderContext): Provider {
  const address = toDnsAddress(bind);
  let unbound: AcmakeError[] = [];
  return {
    capacity: Number.POSITIVE_INFINITY,
    // There is nothing to propagate: a server that lacks the value is not acmake.
    firstSeenWithin: 0,
    async add({ name, value }) {
      unbound = await nameServer.add(address, name, value);
    },
    remove: ({ name, value }) => nameServer.remove(name, value),
    explainMissing: ({ name }) => ({
      details: [`acmake serves it on ${formatAddress(address)}`, ...unbound.map(({ message }) => message)],
      hint: `delegate the name to this host with the record: ${name}. NS NAME-OF-THIS-HOST.`,
    }),
  };
}
