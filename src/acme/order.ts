import * as v from "valibot";
import type { Problem } from "../base/error.ts";
import { isIp, toName } from "../pki/names.ts";
import { ProblemSchema } from "./problem.ts";
import { lenient, parse, type Reply, type Resource, Time } from "./reply.ts";

export interface OrderRequest {
  /** Hostnames and IP addresses. */
  names: string[];
  profile?: string | undefined;
  /** The ARI identifier of the certificate that this order replaces. It is sent only to a CA that offers ARI. */
  replaces?: string | undefined;
}

/** RFC 8555 section 7.1.3 */
export type Order = Resource & {
  names: string[];
  authorizations: string[];
  finalize: string;
  expires?: number;
  profile?: string;
  error?: Problem;
} & ({ status: "pending" | "ready" | "processing" | "invalid" } | { status: "valid"; certificate: string });

/** An identifier as a name in normal form, so that it compares equal to the one that was asked for. */
export const Name: v.GenericSchema<unknown, string> = v.pipe(
  v.object({ value: v.string() }),
  v.transform(({ value }) => toName(value)),
  v.string("not a hostname or an IP address"),
);

const OrderSchema = v.object({
  status: v.picklist(["pending", "ready", "processing", "valid", "invalid", "expired", "deactivated", "revoked"]),
  identifiers: v.nullish(v.array(Name), []),
  authorizations: v.nullish(v.array(v.string()), []),
  finalize: v.string(),
  certificate: lenient(v.string()),
  expires: lenient(Time),
  profile: lenient(v.string()),
  error: lenient(ProblemSchema),
});

export function orderPayload({ names, profile, replaces }: OrderRequest): object {
  return { identifiers: names.map((value) => ({ type: isIp(value) ? "ip" : "dns", value })), profile, replaces };
}

export function parseOrder(reply: Reply, url: string): Order {
  const { status, identifiers: names, certificate, ...fields } = parse(OrderSchema, reply, "order");
  const order = { ...fields, names, url, retryAt: reply.retryAt };
  switch (status) {
    case "valid":
      // Until it says where the certificate is, there is nothing to do but wait.
      return certificate ? { ...order, status, certificate } : { ...order, status: "processing" };
    case "pending":
    case "ready":
    case "processing":
      return { ...order, status };
    default:
      // Some CAs give a dead order the status of the authorization that killed it.
      return { ...order, status: "invalid" };
  }
}
