// Downloading a certificate, checking it and storing it.
import type { Download } from "../../acme/client.ts";
import { AcmakeError } from "../../base/error.ts";
import { warn } from "../../base/events.ts";
import { abridge } from "../../base/text.ts";
import { formatTime } from "../../base/time.ts";
import { type Chain, certificateFacts, issuerName } from "../../pki/certificate.ts";
import { hashId } from "../../pki/id.ts";
import { missingNames } from "../../plan/claims.ts";
import type { StoredCertificate } from "../../store/certificate-reader.ts";
import { saveCertificate } from "../../store/certificates.ts";
import { admit } from "../../store/snapshot.ts";
import type { Job, OpenOrder } from "./job.ts";

export async function receive(job: Job, open: OpenOrder, certificateUrl: string): Promise<StoredCertificate> {
  const { run, target, patience } = job;
  const { store, snapshot } = run;
  const { login, record } = open;
  const download = (url: string): Promise<Download> =>
    patience.spend("deliver the certificate", (signal) => login.account.download(url, signal));
  const chain = await chooseChain(job, await download(certificateUrl), download);

  const fault = findFault(job, chain, record.keyId);
  if (fault) {
    throw new AcmakeError("bad-reply", `the CA sent a certificate that ${fault}`, {
      details: [certificateUrl],
      hint: "it was not stored, and the current one stays live; report this to the CA",
    });
  }

  // The origin comes first: it is what keeps the certificate from being ordered again, whatever its dates.
  const id = hashId(record.url);
  const { provider, profile, replaces, hasty } = record;
  const challenge = record.challenge ?? snapshot.memory.origins.get(job.plan.certificate?.id ?? "")?.challenge;
  store.memory.origins.set(id, {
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
    keyId: target.csr ? undefined : record.keyId,
    accountId: login.id,
  });
  const certificate = admit(snapshot, store.root, id);
  await run.attempt(target.file, () => store.forget("orders", [target.file]));
  return certificate;
}

function findFault({ run, target }: Job, [leaf, issuer]: Chain, keyId: string | undefined): string | undefined {
  const facts = certificateFacts(leaf);
  const missing = missingNames(facts, target.requestNames);
  const timeAtCa = run.now() + (run.store.memory.runs.get("last")?.clockOffset ?? 0);
  if (facts.keyId !== keyId) return "is for another key";
  if (missing.length > 0) return `lacks ${abridge(missing)}`;
  if (facts.notAfter <= Math.min(timeAtCa, run.now())) return `expired on ${formatTime(facts.notAfter)}`;
  if (issuer && !leaf.verify(issuer.publicKey)) return "its chain did not sign";
  return undefined;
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
    if (!other?.chain[0].raw.equals(chain[0].raw)) continue;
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
