import { existsSync, mkdirSync, rmSync } from "node:fs";
import { dirname } from "node:path";
import { scratch, write } from "./files.ts";
import { LAB } from "./paths.ts";
import { start } from "./process.ts";

/** Where logger --journald sends; /run is the lab's own. */
export const JOURNAL_SOCKET = "/run/systemd/journal/socket";

const RECEIVER = `import json, socket, sys
s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
s.bind(sys.argv[1])
while True: print(json.dumps(s.recv(65536).decode("utf-8", "replace")), flush=True)`;

/** Receives on a Unix datagram socket, which Node cannot do. Returns a function that gives the messages so far. */
export async function receiveDatagrams(path: string): Promise<() => string[]> {
  mkdirSync(dirname(path), { recursive: true });
  rmSync(path, { force: true });
  const receiver = start(["python3", "-c", RECEIVER, path]);
  await receiver.until(() => existsSync(path));
  return () =>
    receiver.stdout
      .split("\n")
      .slice(0, -1)
      .map((line) => JSON.parse(line));
}

/** /dev/log is the real machine's, so `env` puts a logger on PATH that points the real one at the test's socket. */
export async function startSyslog(): Promise<{ env: Record<string, string>; messages(): string[] }> {
  const directory = scratch("syslog");
  write(`${directory}/logger`, `#!/bin/sh\nexec /usr/bin/logger --socket ${directory}/log "$@"\n`, 0o755);
  const messages = await receiveDatagrams(`${directory}/log`);
  return { env: { PATH: `${directory}:${LAB}/bin:/usr/bin:/bin` }, messages };
}
