import { write } from "./files.ts";
import { LAB } from "./paths.ts";
import { createAuthority, createKey, keyPem } from "./pki.ts";
import "./scope.ts";

/** Names that every HTTPS server in the lab is good for. Only loopback answers to them here. */
const NAMES = [
  "localhost",
  "127.0.0.1",
  "::1",
  "*.lab.test",
  "acme-v01.api.letsencrypt.org",
  "acme-v02.api.letsencrypt.org",
  "acme-staging.api.letsencrypt.org",
  "acme-staging-v02.api.letsencrypt.org",
  "acme.zerossl.com",
  "dv.acme-v02.api.pki.goog",
  "dv.acme-v02.test-api.pki.goog",
  "api.cloudflare.com",
];

const authority = await createAuthority("Lab TLS Root");
const privateKey = createKey();
const key = keyPem(privateKey);
const cert = await authority.issue({ names: NAMES, key: privateKey, notBefore: "-10y", notAfter: "10y" });

/** The lab's HTTPS identity, valid ten years either way. Commands trust its root through SSL_CERT_FILE. */
export const labTls = {
  key,
  cert,
  root: authority.root,
  keyFile: write(`${LAB}/tls/key.pem`, key),
  certFile: write(`${LAB}/tls/cert.pem`, cert),
  rootFile: write(`${LAB}/tls/root.pem`, authority.root),
};
