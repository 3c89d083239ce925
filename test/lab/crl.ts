import "@abraham/reflection";
import { createServer } from "node:http";
import * as x509 from "@peculiar/x509";
import { listen } from "./net.ts";
import type { Authority } from "./pki.ts";
import { moment } from "./time.ts";

interface CrlServer {
  /** Makes a certificate name this server as its distribution point. */
  extension: x509.Extension;
  /** How often the list has been fetched. */
  fetches: number;
  /** Serves a list of these serial numbers, signed by the authority or by `signer`. */
  publish(serials: string[], options?: { signer?: Authority; reason?: keyof typeof x509.X509CrlReason }): Promise<void>;
}

/** Serves an authority's CRL over http. It starts empty. */
export async function startCrlServer(authority: Authority): Promise<CrlServer> {
  let list = Buffer.alloc(0);
  const { port } = await listen(
    createServer((_, response) => {
      server.fetches++;
      response.end(list);
    }),
  );
  const server: CrlServer = {
    extension: new x509.CRLDistributionPointsExtension([`http://127.0.0.1:${port}/1.crl`]),
    fetches: 0,
    async publish(serials, { signer = authority, reason = "superseded" } = {}) {
      const crl = await x509.X509CrlGenerator.create({
        issuer: new x509.X509Certificate(authority.root).subject,
        nextUpdate: moment("7d"),
        entries: serials.map((serialNumber) => ({ serialNumber, reason: x509.X509CrlReason[reason] })),
        signingKey: signer.signingKey,
        signingAlgorithm: { name: "ECDSA", hash: "SHA-256" },
      });
      list = Buffer.from(crl.rawData);
    },
  };
  await server.publish([]);
  return server;
}
