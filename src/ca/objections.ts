// Gathers from the state directory what target/objections.ts judges a target by, for `want` and `check`.
import type { Directory } from "../acme/client.ts";
import { remember } from "../base/collections.ts";
import type { Prompter } from "../base/prompt.ts";
import { readBytes, unlessUnreadable } from "../base/read.ts";
import { type KeySpec, keySpec } from "../pki/keys.ts";
import { keySpecFor } from "../plan/key.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { listAccounts, toAccount } from "../store/accounts.ts";
import { readKey } from "../store/keys.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { type Facts, type Objection, objections } from "../target/objections.ts";
import { knownProvider } from "../target/providers.ts";
import type { Issuer } from "../target/target.ts";

export interface Installation {
  stateDir: string;
  snapshot: Snapshot;
  responses: Prompter | undefined;
  /** Someone is there to answer questions. */
  interactive?: boolean;
}

/** What one of a target's CAs is known to refuse. It makes no request; `meta` adds what the CA's directory says. */
export async function findObjections(
  installation: Installation,
  plan: ValidPlan,
  issuer: Issuer,
  meta?: Directory["meta"],
): Promise<Objection[]> {
  const { provider } = issuer;
  const isKnown = knownProvider(provider) !== undefined;
  if (!isKnown && !meta) return [];
  const request = isKnown ? await requestFacts(installation, plan) : { mustStaple: false };
  const newAccount = hasAccount(installation, provider) ? undefined : await accountFacts(installation, provider);
  return objections(plan.claim.target, issuer, { ...request, newAccount }, meta);
}

/** The ledger also shows an account to a user who may not read accounts/. */
export function hasAccount({ stateDir, snapshot }: Installation, provider: string): boolean {
  if ([...snapshot.ledgers.accounts.keys()].some((id) => toAccount(id)?.provider === provider)) return true;
  return unlessUnreadable(() => listAccounts(stateDir).some((account) => account.provider === provider)) ?? false;
}

type AccountKey = "eab" | "email" | "agreeTerms";

/** It is asked for each of thousands of targets. */
const answers = new WeakMap<Snapshot["targets"], Map<string, boolean>>();

/** Targets share an account, so what any of them says about a CA counts for it. */
export function anyTargetSays({ targets }: Snapshot, provider: string, key: AccountKey): boolean {
  const known = answers.get(targets) ?? new Map<string, boolean>();
  answers.set(targets, known);
  return remember(known, `${provider} ${key}`, () =>
    targets.some(({ issuers }) => issuers.some((issuer) => issuer.provider === provider && issuer[key])),
  );
}

async function accountFacts(installation: Installation, provider: string): Promise<Facts["newAccount"]> {
  const { snapshot, responses, interactive } = installation;
  const says = (key: AccountKey): boolean => anyTargetSays(snapshot, provider, key);
  // Registration prompts for an address only after it has prompted for the terms.
  const willAsk = interactive && !says("agreeTerms");
  const matters = !says("email") && knownProvider(provider)?.policy.needsContact;
  const answer = matters ? await responses?.text({ id: "acme-enter-email", message: "" }) : undefined;
  const hasContact = says("email") || Boolean(answer ?? willAsk);
  return { hasEab: says("eab"), hasContact };
}

/** A key or a CSR that cannot be read is reported elsewhere. */
async function requestFacts({ stateDir }: Installation, plan: ValidPlan): Promise<Facts> {
  const { csr, key, mustStaple } = plan.claim.target;
  const { id } = key;
  if (csr) {
    const { parseCsr } = await import("../pki/x509.ts");
    const request = unlessUnreadable(() => parseCsr(readBytes(csr.path) ?? Buffer.of(), csr.path));
    return { key: request && (request.key ?? "other"), mustStaple: request?.mustStaple ?? false };
  }
  if (!id) return { key: chosenKey(plan), mustStaple };
  const pinned = unlessUnreadable(() => readKey(stateDir, id));
  return { key: pinned && keySpec(pinned), mustStaple };
}

/** Undefined where the size or curve only takes after the old key: an order that is refused for that tries another. */
function chosenKey({ claim: { target }, certificate, served }: ValidPlan): KeySpec | undefined {
  const old = [certificate, served].find((each) => each && !each.placeholder);
  const spec = keySpecFor(target, old?.key);
  return (spec.type === "rsa" ? target.key.rsaSize : target.key.curve) ? spec : undefined;
}
