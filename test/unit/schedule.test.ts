import { execFileSync } from "node:child_process";
import fc from "fast-check";
import { expect, test } from "vitest";
import { shellWord } from "../../src/base/text.ts";
import { cronCommand, splitCommands } from "../../src/setup/command-line.ts";
import { cronInterval, sleepIn } from "../../src/setup/schedulers.ts";

test.each([
  ["17 3,15 * * *", 12],
  ["0 2,5 * * *", 21],
  ["*/15 * * * *", 0.25],
  ["0 */7 * * *", 7],
  ["0 0 * * MON-fri", 72],
  ["0 0 * * 7", 168],
  ["0 0 1 * *", 31 * 24],
  ["0 0 1 * sun", 168],
  ["0 0 1 jan,jul *", 184 * 24],
  ["@daily", 24],
])("the longest wait of %s is %s hours", (schedule, hours) => {
  expect(cronInterval(schedule)).toBe(hours * 3_600_000);
});

test.each(["@reboot", "0 0 31 2 *", "61 * * * *", "*/0 * * * *"])("%s has no interval", (schedule) => {
  expect(cronInterval(schedule)).toBeUndefined();
});

test.each([
  ["sleep 1800 && acmake", 1800],
  ["sleep 30m; acmake --lock-timeout 9000", 1800],
  ["sleep $((RANDOM \\% 3600)) && acmake", 3600],
  ["sleep $((RANDOM % 12 * 3600)) && acmake", 43200],
  ["sleep $[RANDOM%60]m ; acmake", 3600],
  ["sleep $RANDOM; acmake", 32767],
  ["sleep $(shuf -i 1-7200 -n 1) && acmake", 7200],
  ["perl -e 'sleep int(rand(43200))' && acmake", 43200],
  ["python3 -c 'import random, time; time.sleep(random.random() * 3600)' && acmake", 3600],
  ["acmake --state /srv/sleepy9 # sleep 100", 0],
])("%s sleeps for up to %d seconds", (line, seconds) => {
  expect(sleepIn(line)).toBe(seconds * 1000);
});

test("a line is split at operators and ends at a comment", () => {
  expect(splitCommands(`test -x a && a --state="/b c" | logger # a; b`).slice(0, 3)).toEqual([
    ["test", "-x", "a"],
    ["a", "--state=/b c"],
    ["logger"],
  ]);
});

test("any words come back whole from the shell and from a cron line", () => {
  const word = fc.string({ unit: fc.constantFrom(..."a /%$'\"\\;#`*~é") });
  fc.assert(
    fc.property(fc.array(word, { minLength: 1 }), (words) => {
      expect(splitCommands(words.map(shellWord).join(" "))).toEqual([words]);
      // What Debian's cron does to a line before the shell gets it.
      const line = cronCommand(["printf", "%s\\n", ...words]).replace(/\\([%\\])|%.*/g, "$1");
      expect(execFileSync("sh", ["-c", line], { encoding: "utf8" })).toBe(`${words.join("\n")}\n`);
    }),
    { seed: 1, numRuns: 50 },
  );
});
