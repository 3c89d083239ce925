import type { KeyObject, X509Certificate } from "node:crypto";
import * as v from "valibot";
import { AcmakeError } from "../base/error.ts";
import { SECOND } from "../base/time.ts";
import type { RevocationReason } from "../pki/revocation.ts";
import { type AcmeChallenge, type Authorization, parseAuthorization, parseChallenge } from "./authorization.ts";
import { type Download, parseDownload, revoke } from "./certificate.ts";
import type { Call, Connection } from "./connection.ts";
import { type Payload, publicJwk, sign } from "./jws.ts";
import { type Order, type OrderRequest, orderPayload, parseOrder } from "./order.ts";
import { isProblem } from "./problem.ts";
import { acknowledged, lenient, location, parse, type Reply } from "./reply.ts";

/** RFC 8555 section 7.1.2 */
export interface AccountDetails {
  status: string;
  /** URLs such as mailto:hostmaster@example.com. */
  contact: string[];
}

const AccountSchema = v.object({ status: v.string(), contact: lenient(v.array(v.string())) });

function parseAccount(reply: Reply): AccountDetails {
  const { status, contact = [] } = parse(AccountSchema, reply, "account");
  return { status, contact };
}

/** step-ca validates before it replies, and gives a silent server 30 seconds. */
const ANSWER_TIMEOUT = 45 * SECOND;

/** All that an account can ask of its CA. Nothing here waits for the CA to finish: a read tells how things stand. */
export class AcmeAccount {
  readonly #connection: Connection;
  readonly key: KeyObject;
  readonly url: string;

  constructor(connection: Connection, key: KeyObject, url: string) {
    this.#connection = connection;
    this.key = key;
    this.url = url;
  }

  async newOrder(request: OrderRequest, signal: AbortSignal): Promise<Order> {
    const { newOrder: url, renewalInfo } = await this.#connection.directory(signal);
    const payload = orderPayload(renewalInfo ? request : { ...request, replaces: undefined });
    const read = (reply: Reply): Order => parseOrder(reply, location(reply, "order"));
    return this.#post({ url, endpoint: "newOrder", payload, read }, signal);
  }

  order(url: string, signal: AbortSignal): Promise<Order> {
    return this.#post({ url, read: (reply) => parseOrder(reply, url) }, signal);
  }

  authorization(url: string, signal: AbortSignal): Promise<Authorization> {
    return this.#post({ url, endpoint: "authorization", read: parseAuthorization }, signal);
  }

  /** Asks the CA to validate. It is no error if it has already begun to. */
  async answerChallenge(url: string, signal: AbortSignal): Promise<AcmeChallenge> {
    try {
      return await this.#post(
        { url, endpoint: "challenge", payload: {}, timeout: ANSWER_TIMEOUT, read: parseChallenge },
        signal,
      );
    } catch (error) {
      // Some CAs refuse a second answer, which a lost reply or a shared authorization leads to.
      if (!isProblem(error, "malformed")) throw error;
      const challenge = await this.#post({ url, endpoint: "challenge", read: parseChallenge }, signal);
      if (challenge.status === "pending") throw error;
      return challenge;
    }
  }

  deactivateAuthorization(url: string, signal: AbortSignal): Promise<void> {
    const payload = { status: "deactivated" };
    return this.#post({ url, endpoint: "authorization", payload, read: acknowledged }, signal);
  }

  /** `csr` is in DER. After a refusal, read the order again: a first attempt whose reply was lost may have worked. */
  finalize(order: Pick<Order, "url" | "finalize">, csr: Uint8Array, signal: AbortSignal): Promise<Order> {
    const payload = { csr: Buffer.from(csr).toString("base64url") };
    return this.#post({ url: order.finalize, payload, read: (reply) => parseOrder(reply, order.url) }, signal);
  }

  download(url: string, signal: AbortSignal): Promise<Download> {
    const accept = "application/pem-certificate-chain";
    return this.#post({ url, endpoint: "certificate", accept, read: parseDownload }, signal);
  }

  /** It is no error if the certificate is revoked already. */
  revoke(certificate: X509Certificate, reason: RevocationReason | undefined, signal: AbortSignal): Promise<void> {
    return revoke(this.#connection, { key: this.key, kid: this.url }, certificate, reason, signal);
  }

  details(signal: AbortSignal): Promise<AccountDetails> {
    return this.#post({ url: this.url, read: parseAccount }, signal);
  }

  update({ contact }: Pick<AccountDetails, "contact">, signal: AbortSignal): Promise<AccountDetails> {
    return this.#post({ url: this.url, payload: { contact }, read: parseAccount }, signal);
  }

  /** This cannot be undone (RFC 8555 section 7.3.6). */
  deactivate(signal: AbortSignal): Promise<void> {
    return this.#post({ url: this.url, payload: { status: "deactivated" }, read: acknowledged }, signal);
  }

  /** Returns the account under its new key (RFC 8555 section 7.3.5). After an error, either key may be the right one. */
  async changeKey(key: KeyObject, signal: AbortSignal): Promise<AcmeAccount> {
    const { keyChange: url } = await this.#connection.directory(signal);
    if (!url) {
      throw new AcmakeError("refused", "the CA cannot change an account's key", {
        hint: "deactivate the account instead; the next order registers a new one",
      });
    }
    const payload = await sign({ key }, { url }, { account: this.url, oldKey: publicJwk(this.key) });
    await this.#post({ url, payload, changesKey: true, read: acknowledged }, signal);
    return new AcmeAccount(this.#connection, key, this.url);
  }

  #post<T>(call: Call<T> & { payload?: Payload }, signal: AbortSignal): Promise<T> {
    return this.#connection.post({ key: this.key, kid: this.url }, call, signal);
  }
}
