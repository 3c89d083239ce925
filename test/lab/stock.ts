// Debian's servers with the configuration that their packages install, run by their own init scripts.
import { execFileSync } from "node:child_process";
import { mkdirSync, readFileSync, rmSync } from "node:fs";
import { scratch } from "./files.ts";
import { isListening } from "./net.ts";
import { run } from "./process.ts";
import { cleanUp } from "./scope.ts";
import { waitFor } from "./time.ts";

/** Puts these directories back as they are now, when the test ends. */
export function restoreLater(...directories: string[]): void {
  for (const directory of directories) {
    const copy = `${scratch("stock")}/copy`;
    execFileSync("cp", ["-a", directory, copy]);
    cleanUp(() =>
      execFileSync("sh", ["-c", 'find "$2" -mindepth 1 -delete && cp -aT "$1" "$2"', "sh", copy, directory]),
    );
  }
}

/** Starts it on port 80, after `edit`. Its configuration and /var/www are restored when the test ends. */
export async function startStock(service: "nginx" | "apache2", edit = (): unknown => undefined): Promise<void> {
  restoreLater(`/etc/${service}`, "/var/www");
  mkdirSync("/run/lock", { recursive: true });
  // The acmetool package, which the lab has too, sets Apache up for challenges.
  rmSync("/etc/apache2/conf-enabled/acmetool.conf", { force: true });
  await edit();
  cleanUp(async () => {
    await run(`pkill -KILL -x ${service}`);
    await waitFor(async () => !(await isListening(80)));
    for (const file of ["/run/nginx.pid", "/run/apache2/apache2.pid"]) rmSync(file, { force: true });
  });
  await shell(`service ${service} start`);
  await waitFor(() => isListening(80));
}

/** Runs a line as a user would type it, and throws if it fails. */
export async function shell(line: string): Promise<void> {
  // A daemon keeps the output of whoever started it open.
  const log = `${scratch("shell")}/log`;
  const { status } = await run(["sh", "-c", `{ ${line}; } >${log} 2>&1`]);
  if (status !== 0) throw new Error(`${line}:\n${readFileSync(log, "utf8")}`);
}
