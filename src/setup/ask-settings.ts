// The questions whose answers go into conf/target: the CA and account, and the type of key.
import { join } from "node:path";
import * as v from "valibot";
import { AcmeClient, type Directory } from "../acme/client.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Choice, Prompter } from "../base/prompt.ts";
import { openTransport } from "../net/undici.ts";
import { hashId } from "../pki/id.ts";
import { listAccounts, readAccountKey, type StoredAccount } from "../store/accounts.ts";
import { readLedgers } from "../store/ledgers.ts";
import type { Changes } from "../target/edit.ts";
import { DEFAULT_PROVIDER, KNOWN, knownProvider, PROVIDERS, resolveProvider } from "../target/providers.ts";
import { email as emailSchema } from "../target/schema.ts";
import type { Issuer, KeySettings } from "../target/target.ts";
import { mayOfferMail } from "./ask-alerts.ts";
import { type Interview, unanswered } from "./interview.ts";

export interface IssuerAnswers {
  changes: Changes;
  /** A MAC key that was typed in, and its path in the state directory. */
  eabKey?: { path: string; text: string };
}

/** One staging CA is enough for trials. */
const NAMED_CAS: Choice<string>[] = KNOWN.filter(({ staging, policy }) => !(staging && policy.eabFrom)).map(
  ({ name, title, staging, policy: { eabFrom } }) => ({
    value: name,
    label: title,
    hint: staging ? "for trials: browsers do not trust it" : eabFrom && `needs a key from ${eabFrom}`,
  }),
);

/** Asks for the CA and, if there is no account at it yet, for what registering takes. */
export async function askIssuer(interview: Interview, current: Issuer, isSet: boolean): Promise<IssuerAnswers> {
  const provider = await askProvider(interview, isSet ? current.provider : undefined);
  const changes: Changes = isSet && provider === current.provider ? {} : { "request.provider": provider };
  // Consent and credentials were given for the old CA, and must not pass to the new one.
  const moved = isSet && provider !== current.provider;
  if (moved) Object.assign(changes, { "request.account.agree-terms": undefined, "request.account.eab": undefined });
  if (moved && current.profile) {
    const message = `it keeps the profile ${current.profile}, and orders fail if the new CA lacks that`;
    interview.runtime.report({
      type: "warning",
      subject: "conf/target",
      message,
      hint: "if so, remove request.profile",
    });
  }

  const meta = await requirements(interview, provider, current.caBundle);
  if (!meta) return { changes };
  if (meta.termsOfService && (moved || !current.agreeTerms)) {
    await askTerms(interview, meta.termsOfService);
    changes["request.account.agree-terms"] = true;
  }
  const { needsContact } = knownProvider(provider)?.policy ?? {};
  const purpose = mayOfferMail(interview) ? "for the CA, and for alerts" : "at which the CA may contact you";
  const email = await interview.prompter.text({
    id: "acme-enter-email",
    message: `Email address ${purpose}${needsContact ? "" : " (optional)"}:`,
    initial: current.email,
    validate: (answer) =>
      needsContact && !answer.trim()
        ? "this CA needs an address"
        : v.safeParse(emailSchema, answer).issues?.[0].message,
  });
  if (email !== undefined) changes["request.account.email"] = email || undefined;
  if (!meta.externalAccountRequired || (current.eab && !moved)) return { changes };

  const { kid, key } = await askBinding(interview);
  // A dot-file, because neither conf/perm nor acmetool changes the mode of one.
  const path = `conf/.eab-${hashId(`${provider} ${kid}`).slice(0, 8)}.key`;
  changes["request.account.eab.kid"] = kid;
  changes["request.account.eab.key-file"] = join(interview.stateDir, path);
  return { changes, eabKey: { path, text: `${key}\n` } };
}

async function askProvider({ prompter, responses }: Interview, current: string | undefined): Promise<string> {
  const question = { id: "acmetool-quickstart-choose-server", message: "Which certificate authority?" };
  const named = NAMED_CAS.find(({ value }) => PROVIDERS.get(value) === (current ?? DEFAULT_PROVIDER));
  const own = current && !named ? [{ value: current, label: current, hint: "as now" }] : [];
  const choices = [...own, ...NAMED_CAS, { value: "url", label: "Another ACME server" }];
  // A response file may give any URL, not only one of the choices.
  const answer =
    (await responses.text({ ...question, validate: (text) => (text === "url" ? undefined : providerFault(text)) })) ??
    (await prompter.select({ ...question, choices, initial: named?.value ?? current })) ??
    current ??
    unanswered(question.id);
  if (answer !== "url") return resolveProvider(answer);

  const id = "acmetool-quickstart-enter-directory-url";
  const url = await prompter.text({ id, message: "The URL of its directory:", validate: providerFault });
  return resolveProvider(url ?? unanswered(id));
}

function providerFault(text: string): string | undefined {
  try {
    resolveProvider(text);
    return undefined;
  } catch (error) {
    const { message, hint } = asError(error);
    return `${message}; ${hint}`;
  }
}

/** What the CA asks of a new account; undefined if there is an account already. */
async function requirements(
  { stateDir, runtime }: Interview,
  provider: string,
  caBundle: string | undefined,
): Promise<Directory["meta"] | undefined> {
  const stored = listAccounts(stateDir).filter((account) => account.provider === provider);
  const { accounts } = readLedgers(stateDir).ledgers;
  if (stored.some(({ id }) => accounts.has(id))) return undefined;

  const transport = openTransport(caBundle);
  try {
    const client = new AcmeClient({ directoryUrl: provider, transport, ...runtime });
    const { meta } = await client.directory(runtime.signal);
    // A key alone may be left from a registration that failed. A damaged or unreadable one is reported at login.
    const isRegistered = async (account: StoredAccount): Promise<unknown> => {
      const key = readAccountKey(stateDir, account);
      return key && client.findAccount(key, runtime.signal);
    };
    for (const account of stored) if (await isRegistered(account).catch(() => false)) return undefined;
    runtime.signal.throwIfAborted();
    return meta;
  } finally {
    await transport.close();
  }
}

async function askTerms({ prompter }: Interview, terms: string): Promise<void> {
  const id = `acme-agreement:${terms}`;
  const agreed = await prompter.confirm({ id, message: `Do you accept the CA's terms of service?\n${terms}` });
  if (agreed) return;
  throw new AcmakeError("terms", "the CA's terms of service were not accepted, so nothing was changed", {
    details: [terms],
    hint: `to accept them without a prompt, add to the response file: "${id}": true`,
  });
}

async function askBinding({ prompter }: Interview): Promise<{ kid: string; key: string }> {
  const [kidId, keyId] = ["acmake-quickstart-eab-kid", "acmake-quickstart-eab-key"];
  const kid =
    (await prompter.text({
      id: kidId,
      message: "This CA needs external account binding (EAB). The key ID that it gave you:",
      validate: (answer) => (/^\P{Cc}+$/u.test(answer) ? undefined : "the key ID is needed"),
    })) ?? unanswered(kidId);
  const key =
    (await prompter.text({
      id: keyId,
      message: "The MAC key that goes with it:",
      secret: true,
      validate: (answer) => (/^[\w+/-]{2,}={0,2}$/.test(answer) ? undefined : "must be base64url, as the CA shows it"),
    })) ?? unanswered(keyId);
  return { kid, key };
}

export async function askKey(prompter: Prompter, current: KeySettings): Promise<Changes> {
  const type = await prompter.select({
    id: "acmetool-quickstart-key-type",
    message: "Which type of key should certificates have?",
    choices: [
      { value: "auto", label: "Automatic", hint: "that of the certificate being replaced, else ECDSA" },
      { value: "ecdsa", label: "ECDSA" },
      { value: "rsa", label: "RSA", hint: "for very old clients" },
    ],
    initial: current.type ?? "auto",
  });
  if (type === undefined) return {};
  if (type === "auto") return { "request.key.type": undefined };
  if (type === "rsa") {
    const size = await prompter.text({
      id: "acmetool-quickstart-rsa-key-size",
      message: "How many bits?",
      initial: String(current.rsaSize ?? 2048),
      validate: (answer) => (/^(?:2048|3072|4096)$/.test(answer) ? undefined : "must be 2048, 3072 or 4096"),
    });
    return { "request.key.type": type, ...(size && { "request.key.rsa-size": size }) };
  }
  const curve = await prompter.select({
    id: "acmetool-quickstart-ecdsa-curve",
    message: "Which curve?",
    choices: [
      { value: "nistp256", label: "P-256" },
      { value: "nistp384", label: "P-384" },
      { value: "nistp521", label: "P-521", hint: "most CAs and browsers refuse it" },
    ],
    initial: current.curve ?? "nistp256",
  });
  return { "request.key.type": type, ...(curve && { "request.key.ecdsa-curve": curve }) };
}
