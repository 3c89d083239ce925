import { join } from "node:path";
import * as v from "valibot";
import { AcmeClient, type Directory } from "../acme/client.ts";
import { AcmakeError, asError } from "../base/error.ts";
import type { Choice } from "../base/prompt.ts";
import { openTransport } from "../net/undici.ts";
import { hashId } from "../pki/id.ts";
import { listAccounts, readAccountKey, type StoredAccount } from "../store/accounts.ts";
import { readLedgers } from "../store/ledgers.ts";
import type { Changes } from "../target/edit.ts";
import { DEFAULT_PROVIDER, PROVIDERS, resolveProvider } from "../target/providers.ts";
import { email as emailSchema } from "../target/schema.ts";
import type { Issuer } from "../target/target.ts";
import { type Interview, unanswered } from "./step.ts";

export interface IssuerAnswers {
  changes: Changes;
  /** A MAC key that was typed in, and its path in the state directory. */
  eabKey?: { path: string; text: string };
}

const NAMED: Choice<string>[] = [
  { value: "letsencrypt", label: "Let's Encrypt" },
  { value: "letsencrypt-staging", label: "Let's Encrypt staging", hint: "for trials: browsers do not trust it" },
  { value: "zerossl", label: "ZeroSSL", hint: "needs a key from your ZeroSSL account" },
  { value: "google", label: "Google Trust Services", hint: "needs a key from your Google Cloud project" },
];

/** Asks for the CA and, if there is no account at it yet, for what registering takes. */
export async function askIssuer(interview: Interview, current: Issuer, isSet: boolean): Promise<IssuerAnswers> {
  const provider = await askProvider(interview, isSet ? current.provider : undefined);
  const changes: Changes = isSet && provider === current.provider ? {} : { "request.provider": provider };
  // Consent and credentials were given for one CA.
  const moved = isSet && provider !== current.provider;
  if (moved) Object.assign(changes, { "request.account.agree-terms": undefined, "request.account.eab": undefined });

  const meta = await requirements(interview, provider, current.caBundle);
  if (!meta) return { changes };
  if (meta.termsOfService && (moved || !current.agreeTerms)) {
    await askTerms(interview, meta.termsOfService);
    changes["request.account.agree-terms"] = true;
  }
  const email = await interview.prompter.text({
    id: "acme-enter-email",
    message: "Email address at which the CA may contact you (optional):",
    initial: current.email,
    validate: (answer) => v.safeParse(emailSchema, answer).issues?.[0].message,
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
  const named = NAMED.find(({ value }) => PROVIDERS.get(value) === (current ?? DEFAULT_PROVIDER));
  const own = current && !named ? [{ value: current, label: current, hint: "as now" }] : [];
  const choices = [...own, ...NAMED, { value: "url", label: "Another ACME server" }];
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
    // A key alone may be left from a registration that failed. Logging in reports one that is damaged or closed.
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
