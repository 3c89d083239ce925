import { mkdirSync, readdirSync, rmSync } from "node:fs";
import { scratch, write } from "./files.ts";
import { PEBBLE_TERMS } from "./pebble.ts";
import type { Result, RunOptions } from "./process.ts";
import { cleanUp } from "./scope.ts";
import type { Site } from "./site.ts";

/** Runs quickstart --batch with the terms accepted. A key without "acm" in front gets "acmetool-quickstart-". */
export function quickstart(
  site: Site,
  ca: { directory: string },
  answers: object = {},
  options: RunOptions & { flags?: string[] } = {},
): Promise<Result> {
  const all = { "choose-server": ca.directory, [`acme-agreement:${PEBBLE_TERMS}`]: true, ...answers };
  const entries = Object.entries({ "install-cronjob": false, ...all }).map(([key, value]) => [
    key.startsWith("acm") ? key : `acmetool-quickstart-${key}`,
    value,
  ]);
  const file = write(`${scratch("answers")}/responses`, Object.fromEntries(entries));
  return site.acmake(["quickstart", "--batch", "--response-file", file, ...(options.flags ?? [])], options);
}

/** Removes, when the test ends, the jobs and units that it installs. */
export function forgetJobs(): void {
  cleanUp(() => {
    for (const dir of ["/etc/cron.d", "/etc/cron.weekly", "/etc/systemd/system"]) {
      const ours = readdirSync(dir, { recursive: true, encoding: "utf8" }).filter((path) =>
        /acm(ake|etool)/.test(path),
      );
      for (const path of ours) rmSync(`${dir}/${path}`, { recursive: true, force: true });
    }
  });
}

/**
 * Makes the machine look as if systemd had booted it. The systemctl on the PATH that this returns notes its
 * arguments in `log`, and has the real one enable units; it starts nothing.
 */
export function pretendSystemd(): { env: { PATH: string }; log: string } {
  mkdirSync("/run/systemd/system", { recursive: true });
  cleanUp(() => rmSync("/run/systemd", { recursive: true, force: true }));
  const bin = scratch("bin");
  const log = write(`${bin}/log`, "");
  const script = `echo "$*" >>${log}\n[ "$1" != enable ] || exec /usr/bin/systemctl --root=/ enable "$3"`;
  write(`${bin}/systemctl`, `#!/bin/sh\n${script}\n`, 0o755);
  return { env: { PATH: `${bin}:/usr/sbin:/usr/bin:/sbin:/bin` }, log };
}
