import { readdirSync } from "node:fs";
import { expect, test } from "vitest";
import { outputLines, runChild } from "../../src/base/child.ts";

const SECRET = "qqqqqq-zzzzzz";
const shell = (script, keep) => runChild("/bin/sh", ["-c", script], { timeout: 60_000, keep });

test("no part of a secret shows, wherever the middle of the output is left out", async () => {
  for (let keep = 200; keep < 200 + 2 * SECRET.length; keep += 2) {
    const result = await shell(`yes ${SECRET} | head -n 100 | tr -d '\\n'; exit 1`, keep);
    const shown = outputLines(result, [SECRET]).join("\n");
    expect(shown).toMatch(/^\[redacted\].*bytes left out.*\[redacted\]$/s);
    expect(shown).not.toMatch(/[qz]/);
  }
});

test("a call leaves no descriptor open, even if the program cannot start", async () => {
  await shell("true");
  const open = () => readdirSync("/proc/self/fd").length;
  const before = open();
  for (let call = 0; call < 10; call++) {
    await shell("echo out; echo err >&2");
    await expect(runChild("/nowhere", [], { timeout: 60_000 })).rejects.toThrow("cannot be run");
  }
  await expect.poll(open).toBeLessThanOrEqual(before);
});
