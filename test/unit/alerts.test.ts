import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { alertAttention, failedWay } from "../../src/alert/attention.ts";
import { alertText, composeAlert } from "../../src/alert/message.ts";
import { forgetEnded, markTold, track, untold } from "../../src/alert/track.ts";
import { ATTENTION_KINDS } from "../../src/base/attention.ts";
import { ERROR_CODES } from "../../src/base/error.ts";
import { parseAlerts } from "../../src/store/alerts-parser.ts";
import { applyChanges } from "../../src/store/ledgers.ts";
import { HOUR, NOW, world } from "./world.ts";

const URL = "https://secret-host.test/secret-path";

test.each([
  ["mial: root", 'conf/alerts:1: unknown key "mial"; did you mean mail?'],
  [
    `webhook:\n  url: ${URL}\n  fromat: slack`,
    'conf/alerts:3: unknown key "fromat" under webhook; did you mean format?',
  ],
  [`webhook: {${URL}}`, "unknown key under webhook; the keys here are url, url-file, format"],
  [`webhook: {url: "${URL}", format: slak}`, "webhook.format: must be json, slack or ntfy; did you mean slack?"],
  [`webhook: ${URL}`, 'webhook: must hold keys; write it as webhook: {url: "'],
  [`webhook: [{url: "${URL}"}]`, "webhook: must hold keys"],
  ["webhook: {url: secret-host.test}", "webhook.url: must be an http or https URL"],
  [`heartbeat: {url-file: "${URL}"}`, "heartbeat.url-file: must be an absolute path"],
  [`heartbeat: {url: "${URL}", url-file: /a}`, "heartbeat: needs either url or url-file"],
  ["webhook: {format: ntfy}", "webhook: needs either url or url-file"],
  ["mail:", "mail: needs a value"],
  ["mail: []", "mail: needs a value"],
  [`mail: {url: "${URL}"}`, "mail: must be text"],
  ...["-oQ/tmp", "|sh", "/etc/passwd", "Ops <a@b.test>", "a@b.test\nBcc: c@d.test", "a@b@c", URL].map((address) => [
    `mail: ${JSON.stringify(address)}`,
    "mail: must be plain addresses",
  ]),
])("conf/alerts with %j is explained", (text, expected) => {
  const told = parseAlerts("conf/alerts", text).errors.map(
    ({ subject, message, hint }) => `${subject}: ${message}; ${hint}`,
  );
  expect(told).toEqual([expect.stringContaining(expected)]);
  expect(told[0]).not.toContain("secret-");
});

test("the example in the manual reads", () => {
  const [, example] = /```yaml\n(.*?)```/s.exec(readFileSync("docs/alerts.md", "utf8"));
  const { settings, errors } = parseAlerts("conf/alerts", example);
  expect([Object.keys(settings), errors]).toEqual([["mail", "webhook", "heartbeat"], []]);
});

const item = (name, more = {}) => {
  const target = `desired/${name}`;
  return { kind: "renewal", severity: "error", code: "refused", subject: target, target, message: "no", ...more };
};

/** Gives a function that stands for a run at some hour, and returns what the mail says. */
function runs() {
  const snapshot = world([]);
  const ledger = snapshot.ledgers.alerts;
  const run = (hour, list, { only, invalid = [], fails = false } = {}) => {
    const now = NOW + hour * HOUR;
    applyChanges(ledger, track(ledger, list, { only, snapshot: { ...snapshot, invalid } }, now));
    const notices = untold(ledger, list, "mail", now);
    if (!fails) applyChanges(ledger, markTold(ledger, notices, "mail", now));
    applyChanges(ledger, forgetEnded(ledger, ["mail"]));
    return notices.map(({ state, item }) => `${state} ${item.subject.replace("desired/", "")}`);
  };
  return { run, ledger };
}

test("a revocation is news, although the target was failing already", () => {
  const { run } = runs();
  const said = [undefined, true, true].map((urgent, hour) => run(hour, [item("a", { urgent })]));
  expect(said).toEqual([["new a"], ["new a"], []]);
});

test("a warning that becomes an error is news, and the way back is not", () => {
  const { run } = runs();
  const said = ["warning", "warning", "error", "warning", "error"].map((severity, hour) =>
    run(hour, [item("a", { severity, message: `at ${hour}` })]),
  );
  expect(said).toEqual([["new a"], [], ["new a"], [], []]);
});

test("troubles that began at different hours share one reminder a day", () => {
  const { run } = runs();
  const hours = Array.from({ length: 73 }, (_, hour) => hour);
  const said = hours.map((hour) => [hour, ...run(hour, hour < 5 ? [item("a")] : [item("a"), item("b")])]);
  expect(said.filter(({ length }) => length > 1)).toEqual([
    [0, "new a"],
    [5, "new b"],
    ...[24, 48, 72].map((hour) => [hour, "ongoing a", "ongoing b"]),
  ]);
});

test("nothing is over because a run could not see it", () => {
  const { run } = runs();
  const whole = ["run", "revocation"].map((kind) => item(kind, { kind, target: undefined }));
  run(0, [item("a"), item("b"), ...whole]);
  expect(run(48, [], { only: new Set(["desired/a"]) })).toEqual(["over a"]);
  expect(run(49, [], { invalid: [{ file: "desired/b" }] })).toEqual(["over run", "over revocation"]);
  expect(run(50, [])).toEqual(["over b"]);
});

test("a fault in a target is not over because conf/target hides it", () => {
  const { run } = runs();
  run(0, [item("a", { kind: "settings" })]);
  expect(run(1, [], { invalid: [{ file: "desired/a" }] })).toEqual([]);
});

test("the end of one of a target's troubles comes with those that it still has", () => {
  const { run } = runs();
  const [web, mail] = [443, 993].map((port) => item("a", { kind: "server", part: `127.0.0.1:${port}` }));
  run(0, [web, mail, item("b")]);
  expect(run(1, [mail, item("b")])).toEqual(["ongoing a", "over a"]);
});

test("the write that marks a message as told also ends that way's failure, so no kill leaves it for good", () => {
  const { run, ledger } = runs();
  const list = [item("a"), failedWay("mail", { code: "system", message: "no" })];
  run(0, list, { fails: true });
  const listed = () =>
    alertAttention({ snapshot: { alerts: { named: ["mail"], faults: [] }, ledgers: { alerts: ledger } } });
  expect(listed()).toHaveLength(1);
  applyChanges(ledger, markTold(ledger, untold(ledger, list, "mail", NOW), "mail", NOW));
  expect(listed()).toEqual([]);
});

test("the ledger stays bounded while a way fails and targets come and go", () => {
  const { run, ledger } = runs();
  for (let hour = 0; hour < 30; hour++) {
    run(
      hour,
      Array.from({ length: 100 }, (_, n) => item(`${hour}-${n}`)),
      { fails: true },
    );
  }
  expect(ledger.size).toBe(1100);
  expect(run(30, [])).toHaveLength(1100);
  expect(ledger.size).toBe(0);
});

test("an alert fits the room that it is given, with its most urgent item and its host", () => {
  const items = ATTENTION_KINDS.flatMap((kind) =>
    ERROR_CODES.map((code) =>
      item(`${kind}-${code}`, { kind, code, severity: "warning", details: Array(50).fill("é".repeat(400)) }),
    ),
  );
  const notices = [...items, item("urgent")].map((item) => ({ state: "new", item, since: NOW }));
  const alert = composeAlert(notices, { stateDir: "/state", plans: [], snapshot: world([]) }, NOW);
  const text = alertText(alert, ({ length }) => length <= 3000);
  expect(text.length).toBeLessThanOrEqual(3000);
  expect(text).toMatch(/^Needs attention:\n\ndesired\/urgent: no\n.*…\n\nFrom acmake on .*\/state/s);
});
