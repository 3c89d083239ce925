import { DAY } from "../base/time.ts";
import { parseChain } from "../pki/certificate.ts";
import { generateKey } from "../pki/keys.ts";
import { selfSigned } from "../pki/self-signed.ts";
import { saveCertificate } from "../store/certificates.ts";
import { saveKey } from "../store/keys.ts";
import { admit } from "../store/snapshot.ts";
import type { Target } from "../target/target.ts";
import { keySpecFor } from "./key-spec.ts";
import type { Run } from "./run.ts";

/** Stores a self-signed stand-in for a target's first certificate, and returns its ID. */
export async function makePlaceholder({ store, snapshot, now, report }: Run, target: Target): Promise<string> {
  const key = await generateKey(keySpecFor(target));
  // Most of its life is behind it, so that acmetool too would see it as due.
  const pem = await selfSigned(key, target.names, { notBefore: now() - 7 * DAY, notAfter: now() + DAY });
  const keyId = await saveKey(store, key);
  const url = `https://placeholder.invalid/${keyId}`;
  const id = await saveCertificate(store, { url, chain: parseChain(pem), keyId, placeholder: true });
  report({ type: "info", subject: target.file, message: "made a placeholder, so that servers can start" });
  return admit(snapshot, store.root, id).id;
}
