import { expect, test } from "vitest";
import { parseName } from "../../src/pki/names.ts";

test.each(["“a.test”", "‘a.test’", "«a.test»", "–agree-terms", "my‑shop.test", "a.test…"])(
  "pasted typography is not taken for a foreign name: %s",
  (input) => expect(() => parseName(input)).toThrow(expect.objectContaining({ hint: expect.stringMatching(/retype/) })),
);

test.each([
  ["Bücher.Test.", "xn--bcher-kva.test"],
  ["例え。test", "xn--r8jz45g.test"],
  ["[2001:DB8:0::1]", "2001:db8::1"],
])("%s is spelt %s", (input, name) => expect(parseName(input)).toBe(name));
