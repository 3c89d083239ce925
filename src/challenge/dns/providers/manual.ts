import { AcmakeError } from "../../../base/error.ts";
import type { Provider, ProviderContext, TxtRecord } from "../provider.ts";

export function manual({ route, report }: ProviderContext): Provider {
  const { propagation, delay } = route.challenge.dns;
  if (propagation === "none" && !delay) {
    const message = "with propagation: none, the CA would be asked before anyone could create the record";
    throw new AcmakeError("bad-input", message, { hint: `set request.challenge.dns.delay in ${route.file}` });
  }
  const tell = async (message: string, { challenge, name, value }: TxtRecord): Promise<void> =>
    report({ type: "notice", subject: challenge.name, message, details: [`${name}. 60 IN TXT "${value}"`] });
  return {
    capacity: Number.POSITIVE_INFINITY,
    add: (record) => tell("create this DNS record, beside any others of the same name:", record),
    remove: (record) => tell("this DNS record is no longer needed:", record),
    explainMissing: () => ({
      hint: "run again and create the record; for more time, raise request.challenge.dns.propagation-timeout",
    }),
  };
}
