import type { KeyObject, X509Certificate } from "node:crypto";
import { ariId } from "../pki/certificate.ts";
import type { RevocationReason } from "../pki/revocation.ts";
import { AcmeAccount } from "./account.ts";
import { revoke } from "./certificate.ts";
import { type AcmeClientOptions, Connection } from "./connection.ts";
import type { Directory } from "./directory.ts";
import { bindExternalAccount, type ExternalAccount } from "./jws.ts";
import { isProblem } from "./problem.ts";
import { parseRenewalInfo, type RenewalInfo } from "./renewal-info.ts";
import { location, type Reply } from "./reply.ts";

export type { AccountDetails, AcmeAccount } from "./account.ts";
export type { AcmeChallenge, Authorization } from "./authorization.ts";
export type { Download } from "./certificate.ts";
export { hasLaterPersistDraft } from "./directory.ts";
export { thumbprint } from "./jws.ts";
export type { Order } from "./order.ts";
export { isPause, isProblem, isRefusal, keyObjection, problemError, suggestsUnknownAccount } from "./problem.ts";
export type { Directory, RenewalInfo, RevocationReason };

export interface Registration {
  /** URLs such as mailto:hostmaster@example.com. */
  contact?: string[] | undefined;
  termsOfServiceAgreed?: boolean | undefined;
  externalAccount?: ExternalAccount | undefined;
}

/** An RFC 8555 client for one CA. It rides out passing faults, stores nothing, and throws AcmakeError. */
export class AcmeClient {
  readonly #connection: Connection;

  constructor(options: AcmeClientOptions) {
    this.#connection = new Connection(options);
  }

  /** Fetched once. */
  directory(signal: AbortSignal): Promise<Directory> {
    return this.#connection.directory(signal);
  }

  /** An account whose URL is known. The CA is not asked. */
  account(key: KeyObject, url: string): AcmeAccount {
    return new AcmeAccount(this.#connection, key, url);
  }

  /** The key's account, if it has one. For a deactivated account, CAs answer with the problem "unauthorized". */
  async findAccount(key: KeyObject, signal: AbortSignal): Promise<AcmeAccount | undefined> {
    try {
      return await this.#newAccount(key, { onlyReturnExisting: true }, signal);
    } catch (error) {
      // A CA that demands a binding takes the key for a new one.
      if (isProblem(error, "accountDoesNotExist", "externalAccountRequired")) return undefined;
      throw error;
    }
  }

  /** Makes an account for the key, or returns the one it has. */
  async register(key: KeyObject, registration: Registration, signal: AbortSignal): Promise<AcmeAccount> {
    const { contact, termsOfServiceAgreed, externalAccount } = registration;
    const { newAccount } = await this.directory(signal);
    const externalAccountBinding = externalAccount && (await bindExternalAccount(externalAccount, key, newAccount));
    return this.#newAccount(key, { contact, termsOfServiceAgreed, externalAccountBinding }, signal);
  }

  /** Revokes with the certificate's own key, for which no account is needed. */
  revokeWithKey(
    certificate: X509Certificate,
    key: KeyObject,
    reason: RevocationReason | undefined,
    signal: AbortSignal,
  ): Promise<void> {
    return revoke(this.#connection, { key }, certificate, reason, signal);
  }

  /** Undefined if the CA offers none for it. A fault is not sat out, as this can always be asked again later. */
  async renewalInfo(certificate: X509Certificate, signal: AbortSignal): Promise<RenewalInfo | undefined> {
    const { renewalInfo } = await this.#connection.directory(signal, true);
    const id = ariId(certificate);
    if (!renewalInfo || !id) return undefined;
    const url = `${renewalInfo.replace(/\/$/, "")}/${id}`;
    return this.#connection.get({ url, endpoint: "renewalInfo", once: true, read: parseRenewalInfo }, signal);
  }

  async #newAccount(key: KeyObject, payload: object, signal: AbortSignal): Promise<AcmeAccount> {
    const { newAccount: url } = await this.directory(signal);
    const read = (reply: Reply): AcmeAccount => this.account(key, location(reply, "account"));
    return this.#connection.post({ key }, { url, endpoint: "newAccount", payload, read }, signal);
  }
}
