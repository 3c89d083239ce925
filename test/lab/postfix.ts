import { execFileSync, spawn } from "node:child_process";
import { chownSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { createInterface } from "node:readline";
import { scratch, write } from "./files.ts";
import { NOBODY, run, start } from "./process.ts";
import { cleanUp, showOnFailure } from "./scope.ts";
import { waitFor } from "./time.ts";

const QUEUE = "/var/spool/postfix";

// Nothing is chrooted, and there is no SMTP client, so no mail can leave.
const SERVICES = `
smtp     inet       n - n -   - smtpd
pickup   unix       n - n 60  1 pickup
cleanup  unix       n - n -   0 cleanup
qmgr     unix       n - n 300 1 qmgr
tlsmgr   unix       - - n -   1 tlsmgr
rewrite  unix       - - n -   - trivial-rewrite
bounce   unix       - - n -   0 bounce
defer    unix       - - n -   0 bounce
trace    unix       - - n -   0 bounce
proxymap unix       - - n -   - proxymap
anvil    unix       - - n -   1 anvil
error    unix       - - n -   - error
retry    unix       - - n -   - error
virtual  unix       - n n -   - virtual
postlog  unix-dgram n - n -   1 postlogd
`;

export interface Mail {
  /** The address that Postfix delivered this copy to. */
  recipient: string;
  /** As it lies in the mailbox. */
  raw: string;
  /** Decoded by Python's mail parser, which must find no defect. */
  subject: string;
  body: string;
}

const DECODE = `
import email, email.policy, json, sys
for path in sys.stdin:
    with open(path.strip(), "rb") as file:
        mail = email.message_from_binary_file(file, policy=email.policy.strict)
    print(json.dumps({"subject": mail["subject"], "body": mail.get_content()}), flush=True)`;

/** One Python reads all the mail, as it is slow to start. It ends, with its reason on stderr, at the first defect. */
function startDecoder(): (path: string) => Promise<Pick<Mail, "subject" | "body">> {
  const python = spawn("/usr/bin/python3", ["-ISc", DECODE], { stdio: ["pipe", "pipe", "inherit"] });
  cleanUp(() => python.kill());
  const replies = createInterface(python.stdout)[Symbol.asyncIterator]();
  return async (path) => {
    python.stdin.write(`${path}\n`);
    const { done, value } = await replies.next();
    if (done) throw new Error(`Python's mail parser refuses this:\n${readFileSync(path, "utf8")}`);
    return JSON.parse(value);
  };
}

export interface Postfix {
  /** Waits until the queue is empty, and takes what has been delivered out of the mailbox, oldest first. */
  take(): Promise<Mail[]>;
  /** Runs `postfix reload`, as a hook can, and waits until the processes with the old settings are gone. */
  reload(): Promise<void>;
}

/**
 * Starts Postfix on port 25, with `settings` added to main.cf. It puts mail for any address into one mailbox. Its files
 * are in their usual places, so `sendmail` and `postfix reload` work as they are, and only one runs at a time.
 */
export async function startPostfix(settings: Record<string, string> = {}): Promise<Postfix> {
  const home = scratch("postfix");
  const mailbox = `${home}/mailbox/new`;
  const logFile = `${home}/log`;
  mkdirSync(mailbox, { recursive: true });
  for (const dir of [`${home}/mailbox`, mailbox]) chownSync(dir, NOBODY, NOBODY);
  // Hide the real machine's queue.
  execFileSync("mount", ["-t", "tmpfs", "-o", "mode=755", "tmpfs", QUEUE]);
  cleanUp(() => execFileSync("umount", ["--lazy", QUEUE]));

  const main = {
    compatibility_level: "3.6",
    myhostname: "lab.test",
    mydestination: "",
    alias_maps: "",
    data_directory: `${home}/data`,
    maillog_file: logFile,
    maillog_file_prefixes: home,
    default_transport: "virtual",
    relay_transport: "error",
    virtual_mailbox_base: home,
    virtual_mailbox_maps: "static:mailbox/",
    virtual_mailbox_domains: "",
    virtual_uid_maps: `static:${NOBODY}`,
    virtual_gid_maps: `static:${NOBODY}`,
    smtpd_relay_restrictions: "reject_unauth_destination",
    smtpd_peername_lookup: "no",
    ...settings,
  };
  const lines = Object.entries(main).map(([name, value]) => `${name} = ${value}\n`);
  write("/etc/postfix/master.cf", SERVICES);
  write("/etc/postfix/main.cf", lines.join(""));
  // Postfix waits while main.cf is so new that someone may still be writing it.
  execFileSync("touch", ["-d", "1 minute ago", "/etc/postfix/main.cf"]);
  await succeed("postfix post-install create-missing");

  const log = (): string => (existsSync(logFile) ? readFileSync(logFile, "utf8") : "");
  showOnFailure(() => log().slice(-4000));
  const master = start(
    `${execFileSync("/usr/sbin/postconf", ["-hx", "daemon_directory"]).toString().trim()}/master -d`,
  );
  await master.until(() => log().includes("daemon started"));

  // In the order that a message moves through them, so that none slips by.
  const queued = (): boolean =>
    ["maildrop", "incoming", "active"].some((queue) => readdirSync(`${QUEUE}/${queue}`).length > 0);
  const smtpServers = async (): Promise<string[]> =>
    (await run(`pgrep -x -P ${master.pid} smtpd`)).stdout.split("\n").filter(Boolean);
  const decode = startDecoder();
  return {
    async take() {
      await waitFor(() => !queued());
      // A maildir's names begin with the second, and hold the microsecond after an M.
      const time = (name: string): number => Number.parseInt(name, 10) * 1e6 + Number(/M(\d+)/.exec(name)?.[1]);
      const mails: Mail[] = [];
      for (const name of readdirSync(mailbox).sort((a, b) => time(a) - time(b))) {
        const path = `${mailbox}/${name}`;
        const raw = readFileSync(path, "utf8");
        mails.push({ recipient: /^Delivered-To: (.*)$/m.exec(raw)?.[1] ?? "", raw, ...(await decode(path)) });
        rmSync(path);
      }
      return mails;
    },
    async reload() {
      const reloads = (): number => log().split("reload -- version").length;
      const [before, old] = [reloads(), await smtpServers()];
      await succeed("postfix reload");
      await waitFor(() => reloads() > before && !old.some((pid) => existsSync(`/proc/${pid}`)));
    },
  };
}

async function succeed(command: string): Promise<void> {
  const { status, stderr } = await run(command);
  if (status !== 0) throw new Error(`${command}: ${stderr}`);
}
