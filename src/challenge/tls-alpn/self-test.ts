import { once } from "node:events";
import { connect } from "node:tls";
import { AcmakeError, errno } from "../../base/error.ts";
import { formatAddress } from "../../base/listen.ts";
import { describeFault, inTime, testAddresses } from "../reach.ts";
import type { Challenge, FinalVerdict } from "../solver.ts";
import { PROTOCOL, serverName } from "./certificate.ts";

const PORT = 443;

/** Shakes hands as the CA will, and expects the certificate `der`. */
export function selfTest(challenge: Challenge, der: Buffer, signal: AbortSignal): Promise<FinalVerdict> {
  const { name } = challenge;
  return testAddresses(challenge, signal, async (host) => {
    const where = formatAddress({ host, port: PORT });
    const fail = (status: "wrong" | "unproven", message: string, hint: string): FinalVerdict => ({
      status,
      error: new AcmakeError("challenge", `tls-alpn-01 self-test ${message}`, { subject: name, hint }),
    });
    const passOn = `have the server there pass ${PROTOCOL} connections to one of request.challenge.tls-alpn-ports`;
    try {
      const served = await inTime(signal, (limit) => handshake(host, name, limit));
      return served?.equals(der)
        ? { status: "passed" }
        : fail("wrong", `got another certificate from ${where}`, passOn);
    } catch (error) {
      signal.throwIfAborted();
      const reason = describeFault(error);
      const refused = errno(error)?.startsWith("ERR_SSL");
      if (refused) return fail("wrong", `was refused the handshake by ${where}: ${reason}`, passOn);
      const hint = `check that the name leads to this host, and that no firewall closes port ${PORT}`;
      return fail("unproven", `could not connect to ${where}: ${reason}`, hint);
    }
  });
}

async function handshake(host: string, name: string, signal: AbortSignal): Promise<Buffer | undefined> {
  const socket = connect({
    host,
    port: PORT,
    servername: serverName(name),
    ALPNProtocols: [PROTOCOL],
    rejectUnauthorized: false,
  });
  try {
    await once(socket, "secureConnect", { signal });
    return socket.alpnProtocol === PROTOCOL ? socket.getPeerX509Certificate()?.raw : undefined;
  } finally {
    socket.on("error", () => {}).destroy();
  }
}
