// Whether a CA answers, and what its reply says of this machine's clock.
import { AcmeClient, type Directory } from "../acme/client.ts";
import { asError, errno } from "../base/error.ts";
import type { Runtime } from "../base/events.ts";
import { formatDuration, formatTime } from "../base/time.ts";
import type { OpenTransport } from "../net/transport.ts";
import { TOLERATED_SKEW } from "../plan/choice.ts";
import type { Issuer } from "../target/target.ts";
import { type Finding, finding } from "./finding.ts";

export interface Contact {
  directory: Directory | undefined;
  findings: Finding[];
}

const SET_CLOCK = "set the clock, and keep it right with NTP (timedatectl set-ntp true)";

export async function contactCa(
  { provider, caBundle }: Issuer,
  openTransport: OpenTransport,
  { now, signal, report }: Runtime,
): Promise<Contact> {
  let offset: number | undefined;
  const onClockOffset = (seen: number): void => {
    offset = seen;
  };
  try {
    const transport = openTransport(caBundle);
    const client = new AcmeClient({ directoryUrl: provider, transport, now, report, onClockOffset });
    const directory = await client.directory(signal).finally(() => transport.close());
    const reached = finding("ca", "ok", { subject: provider, message: "answers" });
    return { directory, findings: [reached, judgeClock(offset, new URL(provider).host)] };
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

function judgeClock(offset: number | undefined, host: string): Finding {
  if (offset === undefined) return finding("clock", "warning", { message: `not checked: ${host} sent no fresh date` });
  if (Math.abs(offset) <= TOLERATED_SKEW) return finding("clock", "ok", { message: `agrees with ${host}` });
  const message = `the clock is ${formatDuration(offset)} ${offset > 0 ? "behind" : "ahead of"} that of ${host}`;
  return finding("clock", "failed", { message, hint: SET_CLOCK });
}
