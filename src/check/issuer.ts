// Whether a target's settings meet what a CA's directory demands and offers.
import type { Message } from "../base/events.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { toAccount } from "../store/accounts.ts";
import type { Issuer } from "../target/target.ts";
import { type Finding, finding, softenForFallback } from "./finding.ts";
import { accountFor, type Surroundings } from "./surroundings.ts";

export async function checkIssuer(around: Surroundings, plan: ValidPlan, issuer: Issuer): Promise<Finding[]> {
  const { provider, profile } = issuer;
  const meta = (await around.contact(issuer)).directory?.meta;
  if (!meta) return [];
  const faults: Message[] = [];
  const offered = Object.keys(meta.profiles ?? {});
  if (profile && !offered.includes(profile)) {
    const hint = `${offered.length > 0 ? `choose one of ${offered.join(", ")}, or ` : ""}remove request.profile`;
    faults.push({ message: `does not offer the profile "${profile}"`, hint });
  }

  const { snapshot, responses } = around;
  // This is how a user who may not read accounts/ knows of one.
  const known = [...snapshot.memory.accounts.keys()].some((id) => toAccount(id)?.provider === provider);
  if (!known && !accountFor(around, plan, provider)) {
    // Targets share an account, so what any of them says about a CA counts for it.
    const anyTarget = (says: (each: Issuer) => unknown): boolean =>
      snapshot.targets.some(({ issuers }) => issuers.some((each) => each.provider === provider && says(each)));
    const terms = meta.termsOfService;
    if (meta.externalAccountRequired && !anyTarget(({ eab }) => eab)) {
      const hint = "get a key ID and key from the CA, and set request.account.eab";
      faults.push({ message: "needs an external account binding for a new account", hint });
    }
    const question = { id: `acme-agreement:${terms}`, message: "" };
    if (terms && !anyTarget(({ agreeTerms }) => agreeTerms) && !(await responses?.confirm(question))) {
      const hint = "if you agree, set request.account.agree-terms: true";
      faults.push({ message: `its terms have not been agreed to: ${terms}`, hint });
    }
  }
  const index = plan.claim.target.issuers.indexOf(issuer);
  return faults.map((fault) => softenForFallback(finding("ca", "failed", { ...fault, subject: provider }), index));
}
