// Downloading a certificate, checking it and storing it.
import type { Download } from "../acme/client.ts";
import { AcmakeError } from "../base/error.ts";
import { warn } from "../base/events.ts";
import { abridge } from "../base/text.ts";
import { formatTime, HOUR } from "../base/time.ts";
import { type Chain, certificateFacts, issuerName } from "../pki/certificate.ts";
import { hashId } from "../pki/id.ts";
import { missingNames } from "../plan/claims.ts";
import type { StoredCertificate } from "../store/certificate-reader.ts";
import { saveCertificate } from "../store/certificates.ts";
import { admit } from "../store/snapshot.ts";
import type { Job, OpenOrder } from "./job.ts";
import { holdsKey } from "./request.ts";

export async function receive(job: Job, open: OpenOrder, certificateUrl: string): Promise<StoredCertificate> {
  const download = (url: string): Promise<Download> =>
    job.patience.fetch("deliver the certificate", (signal) => open.login.account.download(url, signal));
  const offer = await download(certificateUrl);
  const fault = findFault(job, offer.chain, open.record.keyId);
  if (fault) {
    throw new AcmakeError("bad-reply", `the CA sent a certificate that ${fault}`, {
      details: [certificateUrl, "it was not stored, and live/ is as it was"],
      hint: `report this to the CA; to order another now: acmake reconcile --force ${job.target.file}`,
    });
  }
  return keep(job, open, await chooseChain(job, offer, download));
}

async function keep(job: Job, { login, record }: OpenOrder, chain: Chain): Promise<StoredCertificate> {
  const { run, target } = job;
  const { store, snapshot } = run;
  // The origin comes first: it is what keeps the certificate from being ordered again, whatever its dates.
  const id = hashId(record.url);
  const { provider, profile, replaces, hasty } = record;
  const challenge = record.challenge ?? snapshot.ledgers.origins.get(job.plan.certificate?.id ?? "")?.challenge;
  store.ledgers.origins.set(id, {
    target: target.file,
    obtainedAt: run.now(),
    provider,
    profile,
    replaces,
    hasty,
    challenge,
  });
  await store.save("origins");
  await saveCertificate(store, {
    url: record.url,
    chain,
    keyId: target.csr ? undefined : certificateFacts(chain[0]).keyId,
    accountId: login.id,
  });
  const certificate = admit(snapshot, store.root, id);
  await run.attempt(target.file, () => store.forget("orders", [target.file]));
  return certificate;
}

/** There is no `requestedKey` if the CA answered with an order that was finalized already. */
function findFault({ run, plan, target }: Job, chain: Chain, requestedKey: string | undefined): string | undefined {
  const facts = certificateFacts(chain[0]);
  if (requestedKey ? facts.keyId !== requestedKey : !holdsKey(run, target, facts.keyId)) return "is for another key";
  const missing = missingNames(facts, target.requestNames);
  if (missing.length > 0) return `lacks ${abridge(missing)}`;
  if (!isLinked(chain)) return "its chain did not sign";
  const isSame = ({ serial, keyId }: StoredCertificate): boolean => serial === facts.serial && keyId === facts.keyId;
  if (plan.covering.some((old) => old.hasKey && isSame(old))) return "it had issued before";

  // Dates count against it only if our clock and the CA's agree on that.
  const clocks = [run.now(), run.now() + (run.store.ledgers.runs.get("last")?.clockOffset ?? 0)];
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
  { run, target, issuer: { preferredChain } }: Job,
  { chain, alternates }: Download,
  download: (url: string) => Promise<Download>,
): Promise<Chain> {
  const top = (certificates: Chain): string => issuerName(certificates.at(-1) ?? certificates[0]);
  if (!preferredChain || top(chain) === preferredChain) return chain;
  const offered = [top(chain)];
  for (const url of alternates.slice(0, 10)) {
    const other = await download(url).catch((error) => warn(run.report, error, target.file));
    run.signal.throwIfAborted();
    if (!other?.chain[0].raw.equals(chain[0].raw) || !isLinked(other.chain)) continue;
    if (top(other.chain) === preferredChain) return other.chain;
    offered.push(top(other.chain));
  }
  run.report({
    type: "warning",
    subject: target.file,
    message: `request.preferred-chain: no chain leads to "${preferredChain}", so the CA's default is used`,
    hint: `the CA offers: ${offered.join("; ")}`,
  });
  return chain;
}
