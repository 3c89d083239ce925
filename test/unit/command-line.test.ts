import { mkdirSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { expect, onTestFinished, test } from "vitest";
import { asError } from "../../src/base/error.ts";
import { COMMANDS } from "../../src/cli/commands/index.ts";
import { complete } from "../../src/cli/completion.ts";
import { visibleFlags } from "../../src/cli/flags.ts";
import { checkArguments, findCommand, flagsOf, parseCommandLine } from "../../src/cli/parse.ts";

/** The hint with which a command line is refused; "" for none. */
function hintFor(line: string): string | undefined {
  try {
    const found = findCommand(COMMANDS, [...line.split(" "), "--state", "/nonexistent"]);
    const { command, args } = parseCommandLine(COMMANDS, found);
    checkArguments(command, args);
    return undefined;
  } catch (error) {
    return asError(error).hint ?? "";
  }
}

test.each([
  ["remove a.test", "did you mean unwant?"],
  ["delete --cert-name a.test", "did you mean unwant?"],
  ["--remove -d a.test", "did you mean unwant?"],
  ["RM a.test", "did you mean unwant?"],
  ["list", "did you mean status?"],
  ["--list", "did you mean status?"],
  ["info a.test", "did you mean show?"],
  ["add a.test", "did you mean want?"],
  ["certonly --nginx -d a.test", "did you mean want?"],
  ["--issue -d a.test -w /var/www", "did you mean want?"],
  ["run", "want, which gets a new certificate, or reconcile"],
  ["renew --dry-run", "did you mean reconcile?"],
  ["--renew -d a.test", "acmake reconcile --force NAME"],
  ["--cleanup", "acmake cull --simulate"],
  ["--revoke -d a.test", "without the dashes: acmake revoke"],
  ["--dry-run", "acmake plan"],
  ["want a.test --dry-run", "acmake check NAME"],
  ["cull --dry-run", "did you mean --simulate?"],
  ["check --dry-run", "leave it out"],
  ["revoke a.test --dry-run", "revoke has no trial run"],
  ["unwant -n a.test", "unwant has no trial run"],
  ["--staging", "acmake check NAME --rehearse letsencrypt-staging"],
  ["want a.test --test-cert", "--provider letsencrypt-staging"],
  ["check --staging", "did you mean --rehearse letsencrypt-staging?"],
  ["want -d a.test", "names take no flag: acmake want NAME"],
  ["revoke --domain=a.test", "names take no flag: acmake revoke NAME"],
  ["quickstart -d a.test", "quickstart takes no names"],
  ["--force-renewal", "did you mean --force?"],
  ["want a.test --force", "acmake reconcile --force NAME"],
  ["cull --force", "--force is not a flag of cull, but of reconcile, plan"],
  ["--nginx", "acmake show NAME --for nginx"],
  ["show a.test --apache", "did you mean --for apache?"],
  ["want a.test --agree-tos", "did you mean --agree-terms?"],
  ["want a.test -m me@a.test", "did you mean --email?"],
  ["--email me@a.test --domains a.test run", "--email is not a flag of reconcile, but of want"],
  ["revoke a.test --server https://ca.test", "--provider is not a flag of revoke, but of want"],
  ["--quiet", "did you mean --batch?"],
])("acmake %s: %s", (line, hint) => {
  expect(hintFor(line)).toContain(hint);
});

test.each([
  ["revok", "revoke"],
  ["rveoke", "revoke"],
  ["revoje", "revoke"],
  ["cul", "cull"],
  ["unwnat", "unwant"],
  ["account deactivte", "deactivate"],
  ["cull --retire", "--retired"],
  ["revoke a.test --reason keyCompromise", "key-compromise"],
])("acmake %s is plainly a typo of %s", (line, meant) => {
  expect(hintFor(line)).toBe(`did you mean ${meant}?`);
});

test.each([
  ...["remote", "invoke", "revive", "rework", "pull", "curl", "call", "kill", "full", "unwind", "upwand"],
  ...["account activate", "account reactivate", "cull --retries", "revoke a.test --reason ca-compromise"],
])("acmake %s draws no guess at something that destroys", (line) => {
  expect(hintFor(line)).not.toMatch(/revoke|cull|unwant|deactivate|retired|key-compromise/);
});

test("every flag completes its values unless they are free text, and none offers hostnames", async () => {
  const state = mkdtempSync(`${tmpdir()}/acmake-completion-`);
  onTestFinished(() => rmSync(state, { recursive: true }));
  for (const path of ["live/a.test:rsa", "desired/shop"]) mkdirSync(`${state}/${path}`, { recursive: true });

  const without = new Set<string>();
  for (const command of COMMANDS) {
    for (const [name, flag] of visibleFlags(flagsOf(command))) {
      if (flag.type !== "string") continue;
      const answer = await complete(COMMANDS, ["--state", state, command.name, `--${name}`, ""]);
      expect(answer, `${command.name} --${name}`).not.toContain("a.test");
      if (answer === "values") without.add(flag.value);
    }
  }
  expect([...without].sort()).toEqual(["ADDRESS", "URL"]);
});
