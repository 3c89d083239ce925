// From the answers that a target got, to a finding for each server. It has no I/O and no clock.
import { compareText, groupBy, unique } from "../base/collections.ts";
import type { CertificateFacts } from "../pki/certificate.ts";
import type { Look, ServerFault } from "../store/ledger-schemas.ts";
import type { NoCertificate } from "./handshake.ts";
import type { Judge, Verdict } from "./judge.ts";
import type { LastLook, LiveName } from "./last-look.ts";
import { type Endpoint, portOf } from "./ports.ts";

/** One name, to be asked for at one endpoint. Without `own`, no name is sent, and the answer may be for any. */
export interface Probe {
  endpoint: Endpoint;
  own?: LiveName | undefined;
  servername?: string | undefined;
}

export type Seen =
  | { outcome: Verdict; own: LiveName; certificate: CertificateFacts }
  | { outcome: NoCertificate["failure"] | "cut-off"; own: LiveName; reason?: string };

export type Sighting = Seen & { probe: Probe };

/** A stale server that stops answering is given up at the look after this many. */
const MOST_MISSED = 2;

/** The sightings that show a server to be at fault, and of those the most telling first. */
export function incriminating(sightings: Sighting[], listed: boolean): Sighting[] {
  const having = (some: Sighting[], ...outcomes: Seen["outcome"][]): Sighting[] =>
    outcomes.flatMap((wanted) => some.filter(({ outcome }) => outcome === wanted));
  const stale = having(sightings, "stale");
  if (!listed) return stale;

  const wrong = [...groupBy(sightings, ({ probe }) => probe.endpoint.address).values()].flatMap((atServer) => {
    const hosts = [...groupBy(atServer, ({ probe }) => probe.endpoint.host).values()];
    const atHosts = hosts.flatMap((atHost) => {
      // A certificate often has names that one of its servers does not know, such as mail's at a web server.
      if (having(atHost, "live", "cut-off").length > 0)
        return having(atHost, "foreign").filter(({ probe }) => probe.own);
      const answered = having(atHost, "foreign", "other", "refused");
      return answered.length > 0 ? [...answered, ...having(atHost, "dropped")] : [];
    });
    // One address of a name is enough: many a server is not at ::1.
    const reached = atHosts.length > 0 || having(atServer, "live", "stale", "cut-off").length > 0;
    return reached ? atHosts : having(atServer, "silent", "dropped", "closed");
  });
  return [...stale, ...wrong];
}

export interface Conclusion extends Pick<Look, "fresh" | "again"> {
  faults: ServerFault[];
}

interface Context {
  listed: boolean;
  previous: LastLook | undefined;
  judge: Judge;
  programAt(endpoint: Endpoint): string | undefined;
}

export function conclude(sightings: Sighting[], { listed, previous, judge, programAt }: Context): Conclusion {
  const byAddress = groupBy(incriminating(sightings, listed), ({ probe }) => probe.endpoint.address);
  const seen = [...byAddress].flatMap(([address, [worst]]): ServerFault[] => {
    if (!worst) return [];
    const { outcome, own, probe } = worst;
    const common = { address, host: probe.endpoint.host, name: own.name, program: programAt(probe.endpoint) };
    if (!("certificate" in worst)) {
      return [{ ...common, state: outcome === "refused" ? "other" : "unreachable", reason: worst.reason }];
    }
    return [
      { ...common, state: outcome === "stale" ? "stale" : "other", certificate: judge.describe(worst.certificate) },
    ];
  });
  const standing = (previous?.faults ?? []).flatMap((fault) =>
    byAddress.has(fault.address) ? [] : (unrefuted(fault, sightings) ?? []),
  );
  const faults = listed ? [...standing, ...seen] : joinAddresses([...standing, ...seen]);

  const faulty = new Set(faults.flatMap(({ address, also = [] }) => [address, ...also]));
  const live = sightings.flatMap(({ outcome, probe }) => (outcome === "live" ? probe.endpoint : []));
  const fine = live.filter(({ address }) => !faulty.has(address));
  const oneEach = groupBy(fine, ({ address, port }) => (listed ? address : port));
  const fresh = [...oneEach.values()].flatMap(([first]) => first?.address ?? []);

  // A server that is missing may only be restarting, and come back stale.
  const present = new Set([...faulty, ...live.map(({ address }) => address)]);
  const known = previous?.addresses ?? [];
  if (sightings.some(({ outcome }) => outcome === "cut-off")) return { fresh, faults, again: "cut-off" };
  return { fresh, faults, again: known.every((address) => present.has(address)) ? undefined : "unsure" };
}

/** An earlier fault stands until its server answers for that name or is gone, or has long been silent. */
function unrefuted(fault: ServerFault, sightings: Sighting[]): ServerFault | undefined {
  const { address, host, name, state, missed = 0 } = fault;
  const atServer = sightings.filter(({ probe }) => probe.endpoint.address === address);
  if (state !== "stale") return atServer.some(({ outcome }) => outcome === "cut-off") ? fault : undefined;
  const outcomes = atServer
    .filter(({ probe: { own } }) => !own || own.name === name)
    .filter(({ probe, outcome }) => probe.endpoint.host === host || outcome === "cut-off")
    .map(({ outcome }) => outcome);
  if (outcomes.includes("cut-off")) return fault;
  const unanswered = outcomes.includes("silent") || outcomes.includes("dropped");
  return unanswered && missed < MOST_MISSED ? { ...fault, missed: missed + 1 } : undefined;
}

/** One program with one certificate on one port is one server, at however many addresses. */
function joinAddresses(faults: ServerFault[]): ServerFault[] {
  const servers = groupBy(
    faults,
    ({ address, program, certificate }) => `${portOf(address)} ${program} ${certificate?.serial}`,
  );
  return [...servers.values()].flatMap(([first, ...others]) => {
    const also = unique([...(first?.also ?? []), ...others.map(({ address }) => address)]);
    return first ? { ...first, also: also.length > 0 ? also : undefined } : [];
  });
}

interface Accused {
  file: string;
  conclusion: Conclusion;
  /** How likely it is that the certificate at that address was made for this target. */
  kinshipAt(address: string): number;
}

/**
 * One stale certificate, such as a wildcard on the default virtual host, may cover the names of many targets. A server
 * that was found stays with the likeliest of them, unless it is among those `told` for some other target.
 */
export function blameOnce(accused: Accused[], told: ServerFault[]): Map<string, Conclusion> {
  const key = ({ address, certificate }: ServerFault): string => `${address} ${certificate?.serial}`;
  const charges = accused
    .flatMap(({ file, conclusion, kinshipAt }) =>
      conclusion.faults.map((fault) => ({ file, fault, kinship: kinshipAt(fault.address) })),
    )
    .sort((a, b) => b.kinship - a.kinship || compareText(a.file, b.file));
  const taken = new Set(told.filter(({ state }) => state === "stale").map(key));
  const upheld = new Set<ServerFault>();
  for (const { fault } of charges) {
    if (!taken.has(key(fault))) upheld.add(fault);
    taken.add(key(fault));
  }
  return new Map(
    accused.map(({ file, conclusion }) => {
      const faults = conclusion.faults.filter((fault) => upheld.has(fault));
      // Mending the server for the target that was named may not mend it for this one.
      const again = conclusion.again ?? (faults.length < conclusion.faults.length ? "unsure" : undefined);
      return [file, { ...conclusion, faults, again }];
    }),
  );
}
