// A running systemd, in a container on the lab's network.
import { existsSync, readFileSync } from "node:fs";
import { scratch } from "./files.ts";
import { CHECKOUT } from "./paths.ts";
import { type Result, type RunOptions, run, start } from "./process.ts";
import { cleanUp } from "./scope.ts";

export interface Machine {
  /** The `wrapper` that runs a command in it. */
  enter: string[];
  /** Where the test finds one of its files. */
  path(path: string): string;
  /** Runs a line of shell as its root. */
  run(line: string, options?: RunOptions): Promise<Result>;
  /** The same, but returns the output, and throws if the line fails. */
  shell(line: string): Promise<string>;
  /** Starts a unit and waits for it. `log` is what that start wrote to the journal. */
  runUnit(name: string): Promise<{ status: number | null; log: string }>;
}

/**
 * Without `image` it has the lab's programs, /etc and /var, its own /run, /home, /srv and /tmp, and starts no service.
 * An image boots fully, and its commands get nothing of the lab's environment.
 * Both have /run/lab, and so every site.
 */
export async function bootSystemd(image?: string): Promise<Machine> {
  const boot = [`${CHECKOUT}/test/lab/boot.sh`, scratch("machine")];
  const container = start([
    "unshare",
    "--mount",
    ...boot,
    ...(image ? ["multi-user.target", image] : ["sysinit.target"]),
  ]);
  const child = (): string => readFileSync(`/proc/${container.pid}/task/${container.pid}/children`, "utf8").trim();
  await container.until(() => existsSync(`/proc/${child()}/root/run/systemd/private`));
  const init = child();
  // Its services must have left their ports before the next test starts.
  cleanUp(() => process.kill(Number(init), "SIGKILL") && container.done);

  const enter = ["nsenter", "--all", "--target", init];
  const env = image
    ? { PATH: "/usr/sbin:/usr/bin", HOME: "/root", TMPDIR: "/tmp", SSL_CERT_FILE: undefined, NODE_OPTIONS: undefined }
    : {};
  const machine: Machine = {
    enter,
    path: (path) => `/proc/${init}/root${path}`,
    run: (line, options) => run(["sh", "-c", line], { env, ...options, wrapper: enter }),
    async shell(line) {
      const { status, stdout, stderr } = await machine.run(line);
      if (status !== 0) throw new Error(`${line}:\n${stdout}${stderr}`);
      return stdout;
    },
    async runUnit(name) {
      const journal = `journalctl --sync && journalctl --output=cat --cursor-file=/run/lab-cursor`;
      await machine.shell(`systemctl daemon-reload; systemctl reset-failed; ${journal}`);
      const { status } = await machine.run(`systemctl start ${name}`);
      return { status, log: await machine.shell(journal) };
    },
  };
  await machine.run("systemctl is-system-running --wait");
  return machine;
}
