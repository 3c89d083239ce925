import type { KeyObject } from "node:crypto";
import { type AcmeAccount, type AcmeClient, isProblem, type Registration } from "../acme/client.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import type { Prompter } from "../base/prompt.ts";
import { readSecret } from "../base/read.ts";
import { generateKey, keyId } from "../pki/keys.ts";
import { allOrders } from "../plan/orders.ts";
import { certificatesOf, listAccounts, saveAccount } from "../store/accounts.ts";
import type { Store } from "../store/store.ts";
import { contactObjection, eabObjection, toError } from "../target/objections.ts";
import { knownProvider } from "../target/providers.ts";
import type { Issuer } from "../target/target.ts";

export interface Login {
  /** Its path below accounts/. */
  id: string;
  account: AcmeAccount;
}

export interface RegistrationOptions {
  store: Store;
  /** Those of all targets. As they share an account, what any of them says about a CA counts for it. */
  issuers: Issuer[];
  prompter?: Prompter | undefined;
  responses?: Prompter | undefined;
}

type Options = RegistrationOptions & { provider: string; client: AcmeClient };

/** Registers `oldKey`, which is already in accounts/, or else a new key. */
export async function register(options: Options, oldKey: KeyObject | undefined, runtime: Runtime): Promise<Login> {
  const { store, provider, client } = options;
  const [registration, key] = await Promise.all([
    gatherRegistration(options, runtime),
    oldKey ?? generateKey({ type: "ecdsa", curve: "nistp256" }),
  ]);
  // Stored first: binding credentials may work only once, and after a crash the key finds its account again.
  const kept = listAccounts(store.root).find((stored) => stored.provider === provider && stored.keyId === keyId(key));
  const { id } = kept ?? (await saveAccount(store, provider, key));
  const account = await client.register(key, registration, runtime.signal).catch((error) => {
    if (!registration.contact && isProblem(error, "malformed", "invalidContact")) {
      const isNamed = /contact|e-?mail/i.test(asError(error).problem?.detail ?? "");
      if (isNamed) throw asError(error).with({ hint: contactObjection().hint });
    }
    if (!registration.externalAccount || !isProblem(error, "unauthorized", "malformed")) throw error;
    throw asError(error).with({ hint: "check request.account.eab; some CAs take its credentials only once" });
  });

  const hasOrder = allOrders(store.ledgers).some((order) => order.account === id);
  const wasUsed = oldKey !== undefined && (hasOrder || certificatesOf(store.root, id).length > 0);
  const message = oldKey ? "the CA did not know this account's key, so it was registered" : "registered an account";
  runtime.report({ type: wasUsed ? "notice" : "info", subject: `accounts/${id}`, message });
  return { id, account };
}

async function gatherRegistration(options: Options, { signal, report }: Runtime): Promise<Registration> {
  const { provider, client, prompter, responses } = options;
  const { meta } = await client.directory(signal);
  const issuers = options.issuers.filter((issuer) => issuer.provider === provider);

  const eab = issuers.find((issuer) => issuer.eab)?.eab;
  if (meta.externalAccountRequired && !eab) throw toError(provider, eabObjection(provider));
  const externalAccount = eab && { kid: eab.kid, key: readSecret(eab.keyFile, "request.account.eab.key-file", report) };

  const terms = meta.termsOfService;
  const agreed = issuers.some((issuer) => issuer.agreeTerms);
  if (terms && !agreed) {
    const question = { id: `acme-agreement:${terms}`, message: `Do you agree to the CA's terms at ${terms} ?` };
    if (!(await prompter?.confirm(question))) {
      throw new AcmakeError("terms", "an account is needed, and the CA's terms have not been agreed to", {
        details: [`they are at ${terms}`],
        hint: "if you agree, give --agree-terms to want, or set request.account.agree-terms: true",
      });
    }
  }

  const need = knownProvider(provider)?.policy.needsContact ? "required" : "optional";
  const question = { id: "acme-enter-email", message: `An email address for the CA to reach you at (${need})` };
  const email =
    issuers.find((issuer) => issuer.email)?.email ?? (await (agreed ? responses : prompter)?.text(question));
  return {
    contact: email?.trim() ? [`mailto:${email.trim()}`] : undefined,
    termsOfServiceAgreed: agreed || terms !== undefined || undefined,
    externalAccount,
  };
}
