// The values of flags and arguments. terminal.test.ts has commands, flags, files and the ways to load a script.
import { test } from "vitest";
import { createSite, write } from "../lab/index.ts";
import { ACME_SH } from "../lab/paths.ts";
import { openShell } from "../lab/shell.ts";

/** Each ends with what is typed after Tab, which shows whether Tab has ended the word. */
const CASES = [
  ["want --profile sh", "want --profile shortlived #"],
  ["want --provider=z", "want --provider=zerossl #"],
  ["want --challenge dns-p", "want --challenge dns-persist-01 #"],
  ["check --rehearse l", "check --rehearse letsencrypt-staging #"],
  ["want --label r", "want --label rsa #"],
  ["want --add-to sh", "want --add-to shop #"],
  ["want --set request.pl", "want --set request.placeholder=#"],
  ["want --set=label=x --set=pri", "want --set=label=x --set=priority=#"],
  ["want --set request.challenge.dns.service=hetz", "want --set request.challenge.dns.service=hetznercloud #"],
  ["want --set label=", "want --set label=#"],
  ["want --provider https:", "want --provider https:#"],
  ["unwant mai", "unwant mail.test #"],
  ["show mail.test:", "show mail.test:rsa #"],
  ["plan shop mail.test:r", "plan shop mail.test:rsa #"],
  ["show \\*.w", "show \\*.wild.test #"],
  ["--xlog.severity w", "--xlog.severity warning #"],
  ["redirector --service.uid=daem", "redirector --service.uid=daemon #"],
];

test.each([
  ["bash", "bash --norc", "source ./_acmake"],
  ["zsh", "zsh -f", "autoload compinit; compinit -uD; source ./_acmake"],
])("%s completes the values of flags, and names with labels", async (name, command, setUp) => {
  const site = createSite();
  for (const link of ["mail.test", "mail.test:rsa", "*.wild.test"]) site.write(`live/${link}`, "");
  for (const file of ["shop", "shop.bak"]) site.target(file, ["mail.test"]);
  write(`${site.root}/_acmake`, (await site.acmake(["completion", name])).stdout);
  const shell = await openShell(command, {
    cwd: site.root,
    env: { ACME_STATE_DIR: site.state, LE_WORKING_DIR: ACME_SH },
  });
  await shell.type(`${setUp}; echo ready $?\n`);
  await shell.shows("ready 0");

  for (const [typed, completed] of CASES) {
    await shell.type(`\x15acmake ${typed}\t#`);
    await shell.shows(`acmake ${completed}`);
  }
});
