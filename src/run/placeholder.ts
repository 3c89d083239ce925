import { DAY } from "../base/time.ts";
import { parseChain } from "../pki/certificate.ts";
import { generateKey } from "../pki/keys.ts";
import { selfSigned } from "../pki/x509.ts";
import { keySpecFor } from "../plan/key.ts";
import type { ValidPlan } from "../plan/plan.ts";
import { saveCertificate } from "../store/certificates.ts";
import { saveKey } from "../store/keys.ts";
import { admit } from "../store/snapshot.ts";
import type { Run } from "./run.ts";

/** The ID of a self-signed stand-in for a target's first certificate. It is made unless there is one. */
export async function placeholderFor({ store, snapshot, now, report }: Run, plan: ValidPlan): Promise<string> {
  const { target } = plan.claim;
  const { type } = keySpecFor(target);
  const made = plan.covering.find(({ placeholder, hasKey, key }) => placeholder && hasKey && key?.type === type);
  if (made) return made.id;

  const key = await generateKey(keySpecFor(target));
  // Most of its life is behind it, so that acmetool too would see it as due.
  const pem = await selfSigned(key, target.names, { notBefore: now() - 7 * DAY, notAfter: now() + DAY });
  const keyId = await saveKey(store, key);
  const url = `https://placeholder.invalid/${keyId}`;
  const id = await saveCertificate(store, { url, chain: parseChain(pem), keyId, placeholder: true });
  report({ type: "info", subject: target.file, message: "made a placeholder, so that servers can start" });
  return admit(snapshot, store.root, id).id;
}
