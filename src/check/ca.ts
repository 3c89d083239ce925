// Checks that a CA answers, that this machine's clock agrees with the CA's, and that a target's settings suit the CA.
import { AcmeClient } from "../acme/client.ts";
import { asError, errno } from "../base/error.ts";
import type { Message, Runtime } from "../base/events.ts";
import { formatDuration, formatTime } from "../base/time.ts";
import type { OpenTransport } from "../net/transport.ts";
import { TOLERATED_SKEW } from "../plan/choice.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { toAccount } from "../store/accounts.ts";
import type { Issuer } from "../target/target.ts";
import { accountFor, type CaContact, type CheckContext } from "./context.ts";
import { type Finding, finding, softenForFallback } from "./finding.ts";

const SET_CLOCK = "set the clock, and keep it right with NTP (timedatectl set-ntp true)";

export async function contactCa(
  { provider, caBundle }: Issuer,
  openTransport: OpenTransport,
  { now, signal, report }: Runtime,
): Promise<CaContact> {
  let offset: number | undefined;
  const onClockOffset = (seen: number): void => {
    offset = seen;
  };
  try {
    const transport = openTransport(caBundle);
    const client = new AcmeClient({ directoryUrl: provider, transport, now, report, onClockOffset });
    const directory = await client.directory(signal).finally(() => transport.close());
    const reached = finding("ca", "ok", { subject: provider, message: "answers" });
    return { directory, findings: [reached, clockFinding(offset, new URL(provider).host)] };
  } catch (thrown) {
    signal.throwIfAborted();
    const error = asError(thrown, provider);
    const findings = [finding("ca", "failed", error)];
    if (["CERT_HAS_EXPIRED", "CERT_NOT_YET_VALID"].includes(errno(error.cause) ?? "")) {
      const message = `the clock says ${formatTime(now())}, when the CA's own certificate is not valid`;
      findings.push(finding("clock", "failed", { message, hint: SET_CLOCK }));
    }
    return { directory: undefined, findings };
  }
}

function clockFinding(offset: number | undefined, host: string): Finding {
  if (offset === undefined) return finding("clock", "warning", { message: `not checked: ${host} sent no fresh date` });
  if (Math.abs(offset) <= TOLERATED_SKEW) return finding("clock", "ok", { message: `agrees with ${host}` });
  const message = `the clock is ${formatDuration(offset)} ${offset > 0 ? "behind" : "ahead of"} that of ${host}`;
  return finding("clock", "failed", { message, hint: SET_CLOCK });
}

/** Compares a target's settings with what the CA's directory demands and offers. */
export async function checkIssuer(context: CheckContext, plan: ValidPlan, issuer: Issuer): Promise<Finding[]> {
  const { provider, profile } = issuer;
  const meta = (await context.contact(issuer)).directory?.meta;
  if (!meta) return [];
  const faults: Message[] = [];
  const offered = Object.keys(meta.profiles ?? {});
  if (profile && !offered.includes(profile)) {
    const hint = `${offered.length > 0 ? `choose one of ${offered.join(", ")}, or ` : ""}remove request.profile`;
    faults.push({ message: `does not offer the profile "${profile}"`, hint });
  }

  const { snapshot, responses } = context;
  // The ledger also shows an account to a user who may not read accounts/.
  const known = [...snapshot.ledgers.accounts.keys()].some((id) => toAccount(id)?.provider === provider);
  if (!known && !accountFor(context, plan, provider)) {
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
