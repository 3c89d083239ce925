// Runs each command line under the last release and under the new command, on equal state directories.
import { cpSync, renameSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { createSite, type Site, write } from "../lab/index.ts";

// No line orders anything, so nothing listens here.
const CA = { directory: "https://127.0.0.1:1/dir" };
const TARGETS = ["a.test", "007", "1e3", "0x10", "true", "help", "-", "-x", "'q'"];

/** By exit status. Words are split at spaces; "" is an empty word, and NAME=VALUE in front is the environment. */
const LINES = {
  0: [
    // The default command, and flags on either side of a command.
    "--batch --json",
    "--json 007 1e3",
    "desired/a.test --state state --json",
    "--json --batch plan a.test",
    "--label=x want --no-reconcile new.test",
    "--state other status --json",
    "-n cull --json",
    // Arguments stay text, and none is lost.
    "plan --json 007 1e3 0x10",
    "plan --json -- 007 1e3 0x10 -x",
    "plan --json - 'q'",
    "plan --json help",
    "plan --json true",
    "plan --batch true --json",
    "--json -- plan 007",
    "--json -- -x",
    "test-notify name-1.test name-2.test",
    // So do values.
    "want new.test --no-reconcile --label 007 --profile 1e3",
    "want new.test --no-reconcile --label -x --profile='q'",
    "want new.test --no-reconcile --profile -_",
    "want new.test --no-reconcile --profile=--a=b",
    "want new.test --no-reconcile --key-type RSA",
    // Repeated flags.
    "want --no-reconcile --challenge http-01 --challenge=dns-01 new.test",
    "want new.test --no-reconcile --label one --label two",
    "--state other --state state status --json",
    "test-notify --hooks hooks --hooks more-hooks name-1.test",
    "test-notify --hooks more-hooks name-1.test",
    // Switches.
    "--batch --no-batch",
    "--no-batch --batch",
    "--batch=1",
    "--batch=TRUE",
    "--batch=0",
    "--no-batch=false",
    "cull --simulate=false --json",
    "want new.test --reconcile=false",
    // acmetool's dotted flags.
    "--batch --xlog.severity=debug --xlog.file log --no-xlog.stderr",
    "--batch --xlog.severity 7 --xlog.stderrseverity=none",
    "--batch --service.uid 0 --no-service.daemon",
    // The environment.
    "ACME_STATE_DIR=other status --json",
    "ACME_STATE_DIR=other status --json --state state",
    "ACME_HOOKS_DIR=more-hooks\nhooks test-notify",
    "ACME_BATCH=true ACME_JSON=true status",
    // Help needs no arguments, and runs nothing.
    "--version",
    "unwant --version",
    "unwant -h",
    "unwant a.test --help",
    "cull -hn",
    "--help-long",
    "--help-man",
    "help want other",
    'help ""',
    "completion",
    "completion zsh",
  ],
  1: ["plan absent.test", "--force absent", "import-key absent", "import-key -", "--response-file absent"],
  2: [
    "staus",
    "renew",
    "frobnicate --help",
    "help frobnicate",
    "--label x want new.test",
    // Spellings that yargs has by default.
    "--responseFile=x",
    "--xlog=x",
    "--state.x=1",
    "--no-state",
    "--no-no-batch",
    "--h",
    "-batch",
    "---",
    "-1",
    "--_=x",
    "--$0",
    "--__proto__=x",
    "status --get-yargs-completions",
    "status --target a.test",
    "cull --n",
    "cull -n=true",
    "cull --simulate true",
    "status -n",
    "status --force",
    // Values.
    "--state",
    "--state --batch",
    "--state -- status",
    "--state=",
    '--hooks ""',
    "--batch=yes",
    "--batch=",
    "--jobs 1e2",
    "--jobs 0x10",
    "--jobs 0 --jobs 1",
    "--jobs -1 --version",
    "--lock-timeout soon",
    "--xlog.severity=007",
    "want new.test --key-type dsa",
    "redirector --status-code 200",
    // Arguments.
    "unwant",
    "want",
    "account",
    "account SHOW",
    "account update",
    "import-pem-account letsencrypt",
    "import-le a b",
    "daemon -- now",
    "completion fish",
    "status --json --prometheus",
  ],
};

let template: Site;

beforeAll(async () => {
  template = createSite(CA);
  const names = TARGETS.map((_, index) => `name-${index}.test`);
  await template.seed(names);
  for (const [index, file] of TARGETS.entries()) {
    renameSync(template.path(`desired/${names[index]}`), template.path(`desired/${file}`));
  }
  // After one run, nothing is due.
  await template.release("--batch");
});

/** All that scripts may rely on. The wording of messages and of help is not part of that. */
async function outcome(line: string, command: "release" | "acmake") {
  const site = createSite();
  cpSync(template.state, site.state, { recursive: true, verbatimSymlinks: true });
  write(`${site.root}/other/desired/elsewhere.test`, "");
  const hooks = [site.recordingHook("first"), site.recordingHook("../more-hooks/second")];
  const words = line.split(" ").map((word) => (word === '""' ? "" : word));
  const variables = words.filter((word) => /^[A-Z_]+=/.test(word));
  const env = Object.fromEntries(variables.map((word) => word.split("=")));
  const { status, stdout, stderr } = await site[command](words.slice(variables.length), { env });
  const json = stdout.startsWith("{") ? JSON.parse(stdout) : undefined;
  return {
    status,
    prints: { stdout: stdout !== "", stderr: stderr !== "" },
    json: json && { targets: json.targets.map(({ file }) => file), simulated: json.simulated },
    // A new target's file name has a random part.
    desired: site.list("desired").map((file) => site.read(`desired/${file}`)),
    hookCalls: hooks.map((hook) => hook.calls("live-updated").map(({ stdin }) => stdin)),
    logged: site.exists("../log"),
  };
}

const rows = Object.entries(LINES).flatMap(([status, lines]) => lines.map((line) => [line, Number(status)]));

test.each(rows)("acmake %j exits %i, and does what the last release does", async (line, status) => {
  const [released, current] = await Promise.all([outcome(line, "release"), outcome(line, "acmake")]);
  expect(current).toEqual(released);
  expect(current.status).toBe(status);
});
