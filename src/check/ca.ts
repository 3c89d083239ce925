// Checks that a CA answers, that this machine's clock agrees with the CA's, and that a target's settings suit the CA.
import { AcmeClient } from "../acme/client.ts";
import { asError, errno } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { formatDuration, formatTime } from "../base/time.ts";
import { anyTargetSays, findObjections, hasAccount } from "../ca/objections.ts";
import type { OpenTransport } from "../net/transport.ts";
import { TOLERATED_SKEW } from "../plan/choice.ts";
import type { ValidPlan } from "../plan/plan.ts";
import type { Issuer } from "../target/target.ts";
import type { CaContact, CheckContext } from "./context.ts";
import { type Finding, finding, softenForFallback } from "./finding.ts";
import { isNewTarget, titleOf } from "./new-target.ts";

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

/** Compares a target's settings with what is known of the CA, and with what its directory demands and offers. */
export async function checkIssuer(context: CheckContext, plan: ValidPlan, issuer: Issuer): Promise<Finding[]> {
  const { provider: subject } = issuer;
  const meta = (await context.contact(issuer)).directory?.meta;
  const findings = (await findObjections(context, plan, issuer, meta)).map((objection) =>
    finding("ca", objection.harmless ? "warning" : "failed", { ...objection, subject }),
  );
  const terms = meta?.termsOfService;
  if (terms && !(await hasConsent(context, subject, terms))) {
    const message = `its terms have not been agreed to: ${terms}`;
    findings.push(
      isNewTarget(plan)
        ? finding("ca", "warning", { subject, message, hint: "want asks about them, or takes --agree-terms" })
        : finding("ca", "failed", { subject, message, hint: "if you agree, set request.account.agree-terms: true" }),
    );
  }
  const index = plan.claim.target.issuers.indexOf(issuer);
  return findings.map((each) => ({ ...softenForFallback(each, index), concerns: [titleOf(plan)] }));
}

async function hasConsent(context: CheckContext, provider: string, terms: string): Promise<boolean> {
  if (hasAccount(context, provider) || anyTargetSays(context.snapshot, provider, "agreeTerms")) return true;
  return (await context.responses?.confirm({ id: `acme-agreement:${terms}`, message: "" })) ?? false;
}
