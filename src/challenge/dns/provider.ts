import type { KeyedLock } from "../../base/concurrency.ts";
import type { ErrorFacts } from "../../base/error.ts";
import type { Transport } from "../../net/transport.ts";
import type { DnsSettings } from "../../target/dns-schema.ts";
import type { Challenge, Route, SolverContext } from "../solver.ts";
import type { RecordName } from "./locate.ts";
import type { NameServer } from "./name-server.ts";

export interface TxtRecord extends RecordName {
  challenge: Challenge;
  value: string;
}

/** A way to add and remove a TXT value. No two calls for one record name overlap, even from different orders. */
export interface Provider {
  /** How many values it holds at one name. Where that is unknown, the DNS shows whether one replaced another. */
  capacity: number | "unknown";
  /** By default, how long a value may take to reach its first name server. */
  firstSeenWithin?: number;
  add(record: TxtRecord, signal: AbortSignal): Promise<void>;
  /** Leaves the name's other values. The value may be absent, or have been added by a process that has died. */
  remove(record: TxtRecord, signal: AbortSignal): Promise<void>;
  /** What to say of a value that was added, but that no name server has. */
  explainMissing?(record: TxtRecord): Pick<ErrorFacts, "details" | "hint">;
}

/** What all of a run's providers share. */
export interface Shared extends Pick<SolverContext, "now" | "report" | "hooks"> {
  transport(): Transport;
  nameServer: NameServer;
  lock: KeyedLock;
  /** The run's own signal, which clean-up outlasts. */
  interrupt: AbortSignal;
  /** What a service has said that it calls a zone, if it has it. The key tells services and credentials apart. */
  zoneIds: Map<string, Promise<string | undefined>>;
  /** `readSecret`, which warns about each file only once. */
  secret(path: string, setting: string): string;
}

/** A provider is made for each round of one order's challenges. */
export interface ProviderContext extends Shared {
  route: Route;
  challenges: Challenge[];
}

export type SettingsOf<Name extends string> = Extract<DnsSettings, { provider: Name }>;

/** A resolver that kept a name's old set of values would hide the next one from the CA. */
export const TTL = 0;
