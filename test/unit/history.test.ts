import { mkdirSync, mkdtempSync, rmSync, statSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import * as v from "valibot";
import { expect, onTestFinished, test } from "vitest";
import { MIB } from "../../src/base/read.ts";
import { DAY, formatDuration, formatTime, HOUR } from "../../src/base/time.ts";
import { entriesAbout, logJson } from "../../src/report/log.ts";
import { logSchema } from "../../src/report/log-schema.ts";
import { HISTORY_FILE, History, readHistory } from "../../src/store/history.ts";

function createHistory() {
  const root = mkdtempSync(`${tmpdir()}/acmake-history-`);
  onTestFinished(() => rmSync(root, { recursive: true }));
  mkdirSync(`${root}/.acmake`);
  const lab = {
    now: Date.UTC(2027, 0),
    writes: 0,
    entries: () => readHistory(root).entries,
    size: () => statSync(`${root}/${HISTORY_FILE}`).size,
    async run(entries, pause = HOUR) {
      lab.now += pause;
      const history = new History(store, { now: () => lab.now, report: (event) => expect.fail(event.message) });
      for (const entry of entries) history.add({ links: [], ...entry });
      await history.close();
    },
  };
  const store = {
    root,
    async write(path, text) {
      lab.writes++;
      writeFileSync(`${root}/${path}`, text);
    },
  };
  return lab;
}

const many = (length, make) => Array.from({ length }, (_, number) => make(number));
const issued = (number) => ({ type: "issued", subject: `desired/${number}`, message: "obtained ".repeat(40) });
const failure = (details) => ({ type: "error", subject: "/hooks/reload", message: "exited with status 1", details });

test("10,000 orders share a write, and the newest that fit are kept", async () => {
  const lab = createHistory();
  await lab.run(many(10_000, issued));
  expect([lab.writes, lab.entries().at(-1).subject]).toEqual([1, "desired/9999"]);
  expect(lab.size()).toBeLessThanOrEqual(2 * MIB);
  expect(lab.size()).toBeGreaterThan(1.9 * MIB);
});

test("an entry of any length keeps its start and its end, and one for countless links shows for each", async () => {
  const lab = createHistory();
  const [long, links] = ["\0".repeat(3 * MIB), many(10_000, (number) => `n${number}.test`)];
  await lab.run([issued(1), { ...failure(["cause", long, "end"]), message: long, hint: long, links }]);
  expect(lab.size()).toBeLessThan(MIB / 4);
  const [entry] = entriesAbout("far", lab.entries(), { targets: [], invalid: [{ file: "desired/far", names: [] }] });
  expect(entry.details.filter((line) => !line.includes("\0"))).toEqual(["cause", "[… 3 MiB left out …]", "end"]);
  const document = logJson(lab.entries());
  expect(v.parse(logSchema, document)).toEqual(document);
});

test("troubles that every run repeats are counted, however their times change, and each server has its own", async () => {
  const lab = createHistory();
  for (let hour = 0; hour < 100; hour++) {
    const stale = (port) =>
      `127.0.0.1:${port} has a certificate that expires in ${formatDuration((100 - hour) * HOUR)}`;
    await lab.run([
      { type: "error", subject: "desired/a", message: `waiting until ${formatTime(lab.now)}` },
      ...[443, 993].map((port) => ({ type: "warning", subject: "desired/a", message: stale(port) })),
      ...many(2, () => failure([`nginx[${hour}]: no such file`])),
    ]);
  }
  expect(lab.entries().map(({ repeats }) => repeats.count)).toEqual([99, 99, 99, 99]);
});

test("the same words are a new entry after a success or a long silence, and other words at once", async () => {
  const lab = createHistory();
  await lab.run([failure(["a"])]);
  await lab.run([failure(["b"])]);
  await lab.run([{ type: "notified", subject: "/hooks/reload", message: "succeeded" }]);
  await lab.run([failure(["b"])]);
  await lab.run([failure(["b"])], 3 * DAY);
  await lab.run([failure(["b"])], -30 * DAY);
  expect(lab.entries().map(({ details = ["ok"] }) => details[0])).toEqual(["a", "b", "ok", "b", "b", "b"]);
});

test("neither words that keep changing nor thousands of troubles push the rest out", async () => {
  const lab = createHistory();
  await lab.run([issued(0)]);
  for (let hour = 1; hour <= 50; hour++) await lab.run([failure(["x".repeat(hour)])]);
  const lengths = lab.entries().flatMap(({ details }) => details?.[0].length ?? []);
  expect(lengths).toEqual([...many(10, (at) => 1 + at), ...many(10, (at) => 41 + at)]);

  const waiting = many(10_000, (number) => ({ ...failure(["waiting ".repeat(30)]), subject: `desired/${number}` }));
  for (let hour = 0; hour < 10; hour++) await lab.run(waiting);
  expect(lab.entries()[0].type).toBe("issued");
  expect(lab.entries().at(-1)).toMatchObject({
    message: expect.stringContaining("did not fit"),
    repeats: { count: 9 },
  });
});
