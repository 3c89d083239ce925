import { readFileSync } from "node:fs";
import type { Dns } from "./dns.ts";
import { scratch, write } from "./files.ts";

interface HookCall {
  event: string;
  /** The arguments after the event. */
  args: string[];
  stdin: string;
}

export interface Recorder {
  path: string;
  /** Every call so far, or those for one event. */
  calls(event?: string): HookCall[];
}

export function writeHook(path: string, body: string): string {
  return write(path, `#!/bin/sh\n${body}\n`, 0o755);
}

/** A hook that notes each call and then runs `body`. By default it takes live-updated and no other event. */
export function recordingHook(path: string, body = '[ "$1" = live-updated ] || exit 42'): Recorder {
  const log = write(`${scratch("calls")}/log`, "", 0o666);
  // One write for each call keeps parallel calls apart. The dot saves final newlines from the shell.
  writeHook(
    path,
    `stdin=$(cat; echo .)\ncall=$(printf '%s\\037' "\${stdin%.}" "$@")\nprintf '%s\\036' "$call" >>${log}\n${body}`,
  );
  const all = (): HookCall[] =>
    readFileSync(log, "utf8")
      .split("\x1e")
      .slice(0, -1)
      .map((record) => {
        const [stdin = "", event = "", ...args] = record.split("\x1f").slice(0, -1);
        return { event, args, stdin };
      });
  return { path, calls: (event) => all().filter((call) => event === undefined || call.event === event) };
}

/** The body of a dns-01 hook for the lab's DNS server, which can only remove all of a name's values at once. */
export function dnsHookBody({ management }: Dns): string {
  return `case $1 in
  challenge-dns-start) action=set-txt ;;
  challenge-dns-stop) action=clear-txt ;;
  *) exit 42 ;;
esac
curl -fsS --noproxy '*' -d "{\\"host\\": \\"_acme-challenge.$2.\\", \\"value\\": \\"$4\\"}" ${management}/$action`;
}
