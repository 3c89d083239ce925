// Downloading a certificate, checking it and storing it.
import type { Download } from "../acme/client.ts";
import { AcmakeError, asError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { abridge } from "../base/text.ts";
import { formatTime, HOUR } from "../base/time.ts";
import { type Chain, certificateFacts, issuerName } from "../pki/certificate.ts";
import { hashId } from "../pki/id.ts";
import { missingNames } from "../plan/claims.ts";
import { keyFits } from "../plan/key.ts";
import { recordedOrders } from "../plan/orders.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { recordOrigin, saveCertificate } from "../store/certificates.ts";
import { admit } from "../store/snapshot.ts";
import type { Attempt, InPhase, OpenOrder } from "./attempt.ts";
import { dropOrders } from "./record.ts";
import { holdsKey } from "./request.ts";

const MOST_CHAINS = 10;

export async function collect(attempt: Attempt, state: InPhase<"valid">): Promise<InPhase<"stored" | "failed">> {
  const { target, deadline } = attempt;
  const { login, record, certificateUrl } = state;
  if (record.keyId) await dropReplacedOrders(attempt, state);
  const download = (url: string): Promise<Download> =>
    deadline.fetch("deliver the certificate", (signal) => login.account.download(url, signal));
  const offer = await download(certificateUrl);

  const owner = otherOwner(attempt, state, certificateFacts(offer.chain[0]).keyId);
  if (owner) {
    const hint = "run again, for an order of its own";
    const error = new AcmakeError("refused", `the CA gave it the order of ${owner}, which is finalized`, { hint });
    return { ...state, phase: "failed", error, inherited: true };
  }
  const fault = findFault(attempt, offer.chain, record.keyId);
  if (fault) {
    throw new AcmakeError("bad-reply", `the CA sent a certificate that ${fault}`, {
      details: [certificateUrl, "it was not stored, and live/ is as it was"],
      hint: `report this to the CA; to order another now: acmake reconcile --force ${target.file}`,
    });
  }
  return { phase: "stored", certificate: await save(attempt, state, await chooseChain(attempt, offer, download)) };
}

/** The CA has issued again, so an earlier certificate that could not be had from it is no longer waited for. */
function dropReplacedOrders(attempt: Attempt, { record }: OpenOrder): Promise<void> {
  const { file } = attempt.target;
  const urls = recordedOrders(attempt.store.ledgers, file).map(({ url }) => url);
  const earlier = urls.slice(0, urls.indexOf(record.url));
  return dropOrders(
    attempt,
    file,
    ({ url, provider, profile }) => earlier.includes(url) && provider === record.provider && profile === record.profile,
  );
}

/** A CA may give two targets with the same names one order. Its certificate belongs to the one whose key it has. */
function otherOwner({ store, plan, target }: Attempt, { record }: OpenOrder, keyId: string): string | undefined {
  if (keyId === record.keyId) return undefined;
  const sentIt = (file: string): boolean =>
    recordedOrders(store.ledgers, file).some((other) => other.url === record.url && other.keyId === keyId);
  return plan.claim.siblings.find(({ file }) => file !== target.file && sentIt(file))?.file;
}

async function save(attempt: Attempt, { login, record }: OpenOrder, chain: Chain): Promise<StoredCertificate> {
  const { store, snapshot, plan, target, now, report } = attempt;
  // The origin comes first: it is what keeps the certificate from being ordered again, whatever its dates.
  const id = hashId(record.url);
  const { provider, profile, replaces, hasty } = record;
  const proved = record.challenge ? record : store.ledgers.origins.get(plan.certificate?.id ?? "");
  await recordOrigin(store, id, {
    target: target.file,
    label: target.label,
    edit: target.settingsHash,
    obtainedAt: now(),
    provider,
    profile,
    replaces,
    hasty,
    challenge: proved?.challenge,
    otherChallenges: proved?.otherChallenges,
    recordsEndAt: proved?.recordsEndAt,
  });
  await saveCertificate(store, {
    url: record.url,
    chain,
    keyId: target.csr ? undefined : certificateFacts(chain[0]).keyId,
    accountId: login.id,
  });
  const certificate = admit(snapshot, store.root, id);
  // The target has what it wanted, and needs none of its orders at any CA.
  await dropOrders(attempt, target.file, () => true).catch((error) =>
    report({ type: "error", error: asError(error, target.file) }),
  );
  return certificate;
}

/** There is no `requestedKey` if the CA answered a new order with one that was finalized already. */
function findFault(attempt: Attempt, chain: Chain, requestedKey: string | undefined): string | undefined {
  const { store, plan, target, now } = attempt;
  const facts = certificateFacts(chain[0]);
  const isWanted = requestedKey
    ? facts.keyId === requestedKey
    : holdsKey(attempt, target, facts.keyId) && (target.csr !== undefined || keyFits(facts, target.key));
  if (!isWanted) return "is for another key";
  const missing = missingNames(facts, target.requestNames);
  if (missing.length > 0) return `lacks ${abridge(missing)}`;
  if (!isLinked(chain)) return "its chain did not sign";
  const isSame = ({ serial, keyId }: StoredCertificate): boolean => serial === facts.serial && keyId === facts.keyId;
  // An order that someone else finalized may be one that another target has collected since this one was planned.
  const known = requestedKey ? plan.covering : [...attempt.snapshot.certificates.values()];
  if (known.some((old) => old.hasKey && isSame(old))) return "it had issued before";

  // Dates count against it only if our clock and the CA's agree on that.
  const clocks = [now(), now() + (store.ledgers.runs.get("last")?.clockOffset ?? 0)];
  if (facts.notAfter <= Math.min(...clocks)) return `expired on ${formatTime(facts.notAfter)}`;
  const current = plan.certificate ?? plan.served;
  if (current && facts.notBefore > Math.max(...clocks, current.notAfter) + HOUR) {
    return `is not valid until ${formatTime(facts.notBefore)}, when the current one has expired`;
  }
  return undefined;
}

function isLinked([leaf, issuer]: Chain): boolean {
  return !issuer || leaf.verify(issuer.publicKey);
}

/** The first chain whose top issuer is the preferred one; else the CA's default. */
async function chooseChain(
  { target, issuer: { preferredChain }, signal, report }: Attempt,
  { chain, alternates }: Download,
  download: (url: string) => Promise<Download>,
): Promise<Chain> {
  const top = (certificates: Chain): string => issuerName(certificates.at(-1) ?? certificates[0]);
  if (!preferredChain || top(chain) === preferredChain) return chain;
  const offered = [top(chain)];
  for (const url of alternates.slice(0, MOST_CHAINS)) {
    const other = await download(url).catch((error) => warn(report, error, target.file));
    signal.throwIfAborted();
    if (!other?.chain[0].raw.equals(chain[0].raw) || !isLinked(other.chain)) continue;
    if (top(other.chain) === preferredChain) return other.chain;
    offered.push(top(other.chain));
  }
  report({
    type: "warning",
    subject: target.file,
    message: `request.preferred-chain: no chain leads to "${preferredChain}", so the CA's default is used`,
    hint: `the CA offers: ${offered.join("; ")}`,
  });
  return chain;
}
