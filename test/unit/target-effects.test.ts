import { expect, test } from "vitest";
import { effectsOf } from "../../src/manage/effects.ts";
import { CA, certificate, NOW, target, world } from "./world.ts";

const OTHER = "https://other.test/dir";
const AB = ["a.test", "b.test"];
const COPY = [{ path: "/etc/tls.pem" }];
const shop = (settings, names = AB) =>
  target("shop", names, { settingsHash: JSON.stringify([names, settings]), ...settings });

/** Both names are served by one certificate. The user has named `names` of desired/shop. */
function said(before, after, { names = AB, stored = [], ...asked } = {}) {
  const side = (targets) => world(targets, [certificate("c", AB, -1, 89), ...stored], { "a.test": "c", "b.test": "c" });
  const named = new Map([["desired/shop", names]]);
  const effects = effectsOf({
    before: side(before),
    after: side(after),
    now: NOW,
    named,
    asked,
    running: new Set(named.keys()),
  });
  return effects.map(({ type, message, details = [] }) => [`${type}: ${message}`, ...details].join("; ")).join("\n");
}

test.each([
  [{ margin: 1 }, {}, /^$/],
  [{ key: { reuse: true } }, { key: true }, /^$/],
  [
    { issuer: { provider: OTHER } },
    { ca: true },
    `info: live/a.test, live/b.test will change at the next renewal; the CA changes from ${CA} to ${OTHER}`,
  ],
  [{ issuer: { provider: OTHER } }, { ca: true, names: ["a.test"] }, /^warning: .* also lists b.test/],
  [
    { requiredKeyType: "rsa" },
    { key: true },
    /^info: .* new certificate now; the key changes from ECDSA nistp256 to RSA 2048$/,
  ],
  [{ key: { curve: "nistp384" } }, { key: true }, /^info: .* next renewal; the key changes .* to ECDSA nistp384$/],
  [{ key: { id: "k" } }, { key: true }, /^info: .* next renewal; the key changes to the one in keys\/k$/],
  [{ issuer: { profile: "short" } }, {}, /^info: .* new certificate now; the profile changes$/],
  [{ issuer: { preferredChain: "X" } }, {}, /^info: .* next renewal; the preferred chain changes$/],
  [{ label: "rsa" }, {}, /^warning: live\/a.test, live\/b.test will stay, and not be renewed/],
])("a change to %j, with %j asked for", (settings, asked, expected) => {
  expect(said([shop()], [shop(settings)], asked)).toMatch(expected);
});

test("a change that was waiting is told again only when an edit brings it about", () => {
  const moved = { issuer: { provider: OTHER } };
  expect(said([shop(moved)], [shop({ ...moved, margin: 1 })])).toBe("");
  expect(said([shop(moved)], [shop(moved, [...AB, "c.test"])])).toMatch(/^warning: .* now; the CA changes/);
});

test("a name that is dropped may let another target outrank this one", () => {
  const rival = target("rival", ["a.test", "x.test"], { issuer: { provider: OTHER } });
  const [before, after] = [[...AB, "c.test"], AB].map((names) => [shop({}, names), rival]);
  expect(said(before, after)).toMatch(
    /^warning: takes over live\/a.test from desired\/shop; .* at the next run; the CA changes/,
  );
});

test("a link that passes between like targets draws a warning only if copies follow it", () => {
  const rival = target("rival", AB, { priority: 1 });
  expect(said([shop()], [shop(), rival])).toMatch(/^info: takes over .* desired\/shop is left with no link/);
  const copying = shop({ install: COPY });
  expect(said([copying], [copying, rival])).toMatch(/^warning: takes over .* the copies at \/etc\/tls.pem follow/);
});

test("a link that moves to a stored certificate tells of that one's CA", () => {
  const stored = [certificate("rsa", AB, -1, 89, { key: { type: "rsa", size: 2048 }, provider: OTHER })];
  expect(said([shop()], [shop({ requiredKeyType: "rsa" })], { stored, key: true })).toMatch(
    `warning: live/a.test, live/b.test will lead to another stored certificate now; the CA changes from ${CA} to ${OTHER}`,
  );
});

test("a copy that another takes the place of draws a warning", () => {
  expect(said([shop({ install: COPY })], [shop({ install: [{ path: "/b" }] })])).toMatch(
    /^warning: the copies at \/etc/,
  );
  expect(said([shop({ install: COPY })], [shop()])).toMatch(/^info: the copies at \/etc/);
});
