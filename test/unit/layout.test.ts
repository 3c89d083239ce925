import { expect, test } from "vitest";
import { wrap, wrapAbout } from "../../src/cli/layout.ts";

test("a subject gets a line of its own only where that costs no line, and is wrapped like any text", () => {
  expect(wrapAbout("shop", "is due", 20, 20)).toEqual(["shop: is due"]);
  expect(wrapAbout("shop", "is due since Monday", 20, 20)).toEqual(["shop:", "is due since Monday"]);
  expect(wrapAbout("a.test, b.test, c.test", "are due since Monday", 20, 20)).toEqual([
    "a.test, b.test,",
    "c.test:",
    "are due since Monday",
  ]);
});

test("a command to copy stays on one line if it fits", () => {
  expect(wrap("then run: acmake check shop", 20)).toEqual(["then run:", "acmake check shop"]);
  expect(wrap("run: acmake check shop", 12)).toEqual(["run: acmake", "check shop"]);
});
