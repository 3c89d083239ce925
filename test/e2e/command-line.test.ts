import { readFileSync, symlinkSync } from "node:fs";
import { expect, test } from "vitest";
import {
  ACMAKE,
  CHECKOUT,
  createSite,
  PEBBLE_TERMS,
  run,
  startDns,
  startPebble,
  waitFor,
  write,
} from "../lab/index.ts";
import { JOURNAL_SOCKET, receiveDatagrams, startSyslog } from "../lab/log-daemon.ts";

await startDns();
const pebble = await startPebble();
const allHelp = (await run([ACMAKE, "--help-long"])).stdout;

test("wrong usage exits 2 with a hint, and touches nothing", async () => {
  const site = createSite(pebble);
  site.target("a.test");
  const before = site.fingerprint(".");
  const mistakes = [
    ["staus", "hint: did you mean status?"],
    ["renew", "hint: did you mean reconcile?"],
    ["--batch frobnicate", '"frobnicate" is neither a command nor a file'],
    ["status --jsno", "unknown flag --jsno\n  hint: did you mean --json?"],
    ["--constructor", "unknown flag --constructor"],
    ["--jobs 0", '--jobs takes a number from 1 to 1000, not "0"\n  hint: see: acmake help\n'],
    ["--hook-timeout soon", "--hook-timeout takes a duration"],
    ["--state --batch", "--state needs a value"],
    ["--state=", "--state needs a directory"],
    ["--xlog.severity=wraning", "did you mean warning?"],
    ["plan --force", "--force needs the targets"],
    ["--force", "--force needs the targets"],
    ["unwant", "unwant needs NAME\n  hint: see: acmake help unwant"],
    ["completion fish", 'completion takes one of bash, zsh, not "fish"'],
    ["daemon now", 'unexpected argument "now"'],
    ["help \x1b[2J", 'unknown command "\\u001b[2J"\n  hint: see: acmake help\n'],
  ];
  const results = await Promise.all(mistakes.map(([args]) => site.acmake(args)));
  for (const [index, [args, said]] of mistakes.entries()) {
    expect(results[index], args).toMatchObject({
      status: 2,
      stdout: "",
      stderr: expect.stringContaining(said),
    });
  }
  expect(site.fingerprint(".")).toEqual(before);
});

test("linked as acmetool, it takes bare targets, flags on either side and a relative state directory", async () => {
  const site = createSite(pebble);
  const hook = site.recordingHook("where", 'echo "$ACME_STATE_DIR" >"$ACME_STATE_DIR/../seen"');
  site.target("shop", ["a.test"]);
  site.target("b.test");
  symlinkSync(ACMAKE, `${site.root}/acmetool`);
  const acmetool = (args: string) => run(`${site.root}/acmetool ${args}`, { cwd: site.root });

  expect(await acmetool("--state state shop --hooks=hooks --batch")).toMatchObject({
    status: 0,
    stdout: "",
    stderr: "",
  });
  expect(site.list("live")).toEqual(["a.test"]);
  expect(site.read("../seen")).toBe(`${site.state}\n`);

  const watched = await acmetool("--batch --hooks hooks reconcile --no-batch --state=state");
  expect(watched).toMatchObject({ status: 0, stdout: "" });
  expect(watched.stderr).toMatch(
    /^issued b.test, valid until .*\n2 targets up to date, 1 link changed, next renewal on /,
  );
  expect(hook.calls("live-updated")).toHaveLength(2);
});

test("neither the locale nor the working directory changes how a command line is read", async () => {
  const site = createSite();
  // Whatever opened this pipe would wait for ever.
  await run(["mkfifo", `${site.root}/package.json`]);
  // Node itself does, to resolve the lab's --require.
  const env = { LC_ALL: "de_DE.UTF-8", NODE_OPTIONS: undefined };
  expect((await site.acmake("--help-long", { env })).stdout).toBe(allHelp);

  const wrapper = ["sh", "-c", 'mkdir gone && cd gone && rmdir ../gone && exec "$@"', "-"];
  expect(await site.acmake("reconcile --batch", { wrapper, env })).toMatchObject({ status: 0, stderr: "" });
});

test("asking for completions runs no command, whatever the words are", async () => {
  const site = createSite(pebble);
  site.target("a.test");
  const before = site.fingerprint(".");
  const ask = async (...words: string[]) => {
    const result = await site.acmake(["--get-completions", ...words]);
    expect(result).toMatchObject({ status: 0, stderr: "" });
    return result.stdout.trimEnd().split("\n");
  };
  expect(await ask()).toContain("import-key");
  expect(await ask("reconcile", "--force", "a.test", "")).toEqual(["values", "a.test"]);
  expect(await ask("want", "b.test", "--")).toEqual(expect.arrayContaining(["--no-reconcile", "--xlog.file"]));
  expect(await ask("--state=", "--nonsense", "--version", "help", "")).toContain("want");
  expect(await ask("--state", "absent", "plan", "")).toEqual(["values"]);
  expect(site.fingerprint(".")).toEqual(before);
  expect(site.list(".")).toEqual(["conf", "desired"]);
});

test("every command and flag of the real acmetool is accepted", async () => {
  const { stdout, stderr } = await run("acmetool --help-long");
  const [global, commands] = (stdout + stderr).split("\nCommands:\n");
  const flagsIn = (text: string): string[] =>
    [...text.matchAll(/^ {2,4}(?:-\w, )?(--[\w.-]+)(?:=(\S+))?/gm)].map(([, flag, value]) =>
      value ? `${flag}=${value.replaceAll('"', "")}` : flag,
    );
  expect(flagsIn(global).length).toBeGreaterThan(20);
  const site = createSite();
  // --version stops a run once its flags are read.
  const accepts = async (section: string) => {
    const args = [...flagsIn(global), section.split(/\s/)[0], ...flagsIn(section)];
    expect(await site.acmake(args), section).toMatchObject({ status: 0, stdout: expect.stringMatching(/^acmake \d/) });
  };
  await Promise.all(
    commands
      .trim()
      .split(/\n(?=\S)/)
      .map(accepts),
  );

  const ignored = await site.acmake("--batch --service.cpuprofile=/tmp/cpu --service.uid=daemon");
  expect(ignored.status).toBe(0);
  expect(ignored.stderr).toMatch(/--service.cpuprofile has no effect: .*--service.uid has no effect on reconcile/s);
});

test("it logs to a file, syslog and the journal, each from its own severity up", async () => {
  const site = createSite(pebble);
  const syslog = await startSyslog();
  const journal = await receiveDatagrams(JOURNAL_SOCKET);
  site.target("a.test");
  site.write("desired/bro\nken", "satisfy: [");
  const file = write(`${site.root}/log`, "earlier\n");
  const flags = `--xlog.severity=INFO --no-xlog.stderr --xlog.file ${file} --xlog.facility=local3 --xlog.syslog --xlog.journal --xlog.journalseverity=3`;
  expect(await site.acmake(`--batch ${flags}`, { env: syslog.env })).toMatchObject({ status: 1, stderr: "" });

  const [earlier, ...lines] = site.read(file).trimEnd().split("\n");
  expect(earlier).toBe("earlier");
  for (const line of lines) expect(line).toMatch(/^\d{4}-\S+Z acmake\[\d+\] (error|info): /);
  expect(lines.join("\n")).toMatch(/info: desired\/a.test: obtained.*error: desired\/bro\\u000aken:1: not valid YAML/s);

  await waitFor(() => syslog.messages().length === lines.length && journal().length > 0);
  expect(syslog.messages()).toContainEqual(expect.stringMatching(/^<155>.* acmake: desired\/bro\\u000aken:1: /));
  expect(syslog.messages()).toContainEqual(expect.stringMatching(/^<158>.* acmake: desired\/a.test: obtained/));
  expect(journal()).toEqual([
    expect.stringMatching(/SYSLOG_IDENTIFIER=acmake\n.*PRIORITY=3\n.*not valid YAML.*hint: /s),
  ]);
});

test("a log that cannot be written is reported once, and the certificate is obtained all the same", async () => {
  const site = createSite(pebble);
  site.target("a.test");
  const flags = `--batch --xlog.severity=info --xlog.stderrseverity=warn --xlog.file=${site.root}/no/log --xlog.syslog`;
  const { status, stderr } = await site.acmake(flags, { env: { PATH: site.root } });
  expect(status).toBe(0);
  expect(stderr.match(/--xlog.\w+: cannot log/g)).toEqual(["--xlog.file: cannot log", "--xlog.syslog: cannot log"]);
  expect(site.live("a.test").names).toEqual(["a.test"]);
});

test("questions go to the response file, then to --stdio, and otherwise to nobody", async () => {
  const fresh = () => {
    const site = createSite(pebble, { account: {} });
    for (const name of ["a.test", "b.test"]) site.target(name);
    return site;
  };
  const site = fresh();
  const asked = await fresh().acmake("--stdio", { input: "what?\r\ny\r\nme@example.test" });
  expect(asked).toMatchObject({ status: 0, stderr: expect.stringContaining("Please answer y or n.") });
  expect(asked.stderr.match(/^issued/gm)).toHaveLength(2);

  const unanswered = [
    ["", "y\n\n"],
    ["--batch --stdio a.test", "y\n\n"],
    ["--stdio", ""],
  ];
  for (const result of await Promise.all(unanswered.map(([args, input]) => fresh().acmake(args, { input })))) {
    expect(result).toMatchObject({ status: 1, stderr: expect.stringMatching(/terms/) });
  }
  expect((await site.acmake("--response-file typo")).stderr).toContain("typo: no such file");
  site.write("conf/responses", `# Answers\n"acme-agreement:${PEBBLE_TERMS}": perhaps\n`);
  expect((await site.acmake("")).stderr).toMatch(/conf\/responses:2: .* must be true or false/);
  expect(site.list("live")).toEqual([]);

  site.write(
    "conf/responses",
    Buffer.from(`\ufeff"acme-agreement:${PEBBLE_TERMS}": Yes\r\nacme-enter-email:`, "utf16le"),
  );
  expect(await site.acmake("--batch a.test")).toMatchObject({ status: 0, stderr: "" });
});

test("a closed pipe is no error, and a full disk is", async () => {
  const site = createSite(pebble);
  for (let number = 0; number < 200; number++) site.target(`site${number}.test`);
  const shell = (line: string) => run(["bash", "-o", "pipefail", "-c", line], { env: { ACME_STATE_DIR: site.state } });
  expect(await shell("acmake status --json | head -c 1")).toMatchObject({ status: 0, stdout: "{", stderr: "" });
  expect(await shell("acmake status | true")).toMatchObject({ status: 0, stderr: "" });
  expect(await shell("acmake status >/dev/full")).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(/^acmake: standard output: no space left[^\n]*\n {2}hint: [^\n]*\n$/),
  });
});

test("a second signal ends a run whose clean-up hangs", async () => {
  const site = createSite(pebble, { challenge: { "http-self-test": false } });
  const hook = site.recordingHook(
    "slow",
    "case $1 in challenge-http-*) exec sleep 600 2>/dev/null >&2 ;; esac; exit 42",
  );
  site.target("hang.test");
  const running = site.start("--batch");
  await running.until(() => hook.calls("challenge-http-start").length > 0);
  process.kill(running.pid, "SIGINT");
  await running.until(() => hook.calls("challenge-http-stop").length > 0);
  expect(await running.kill("SIGINT")).toMatchObject({ status: 1 });
});

test("help fits 80 columns, and the manual page formats without a warning", async () => {
  const prose = allHelp.split("\n").filter((line) => !line.startsWith("  acmake "));
  expect(prose.filter((line) => line.length > 80)).toEqual([]);

  const { man } = JSON.parse(readFileSync(`${CHECKOUT}/package.json`, "utf8"));
  const page = await run(["man", "--warnings", "-l", `${CHECKOUT}/${man}`]);
  expect(page).toMatchObject({ status: 0, stderr: "" });
  for (const flag of new Set(allHelp.match(/--[a-z][\w.-]*\w/g))) expect(page.stdout).toContain(flag);
});

test("docs/commands.md shows today's help for every command; vitest -u brings it up to date", async () => {
  const path = `${CHECKOUT}/docs/commands.md`;
  const overview = (await run([ACMAKE, "help"])).stdout;
  const sections = allHelp.split(/\n-{80}\n/).slice(1);
  const [written] = readFileSync(path, "utf8").split("## Overview\n");
  const block = (title: string, text: string): string => `## ${title}\n\n\`\`\`text\n${text.trimEnd()}\n\`\`\`\n`;
  const blocks = [block("Overview", overview), ...sections.map((text) => block(text.split(/\s/)[2], text))];
  await expect(written + blocks.join("\n")).toMatchFileSnapshot(path);
  for (const flag of allHelp.match(/xlog\.\w+/g)) expect(written).toContain(flag);
});
