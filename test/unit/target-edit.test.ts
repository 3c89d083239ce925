import { expect, test } from "vitest";
import { decodeText } from "../../src/base/text.ts";
import { removeNames, setKeys } from "../../src/target/edit.ts";

const set = (text, changes) => decodeText(setKeys("desired/a", Buffer.from(text), changes));
const remove = (text, ...names) => decodeText(removeNames("desired/a", Buffer.from(text), names));

test("a new file is plain block YAML", () => {
  const changes = { "satisfy.names": ["*.a.test", "::1"], "request.account.agree-terms": true, label: undefined };
  expect(decodeText(setKeys("desired/a", undefined, changes))).toBe(
    'satisfy:\n  names:\n    - "*.a.test"\n    - ::1\nrequest:\n  account:\n    agree-terms: true\n',
  );
});

test("comments, indentation, quotes and the spelling of other values stay", () => {
  const text = `# the shop

satisfy:
    names: [a.test, 'b.test'] # both
request:
    # ask Kim first
    provider: google # since May
    key: {reuse: yes}
install:
    mode: 0640

# end
`;
  expect(set(text, { "request.provider": "zerossl", "request.key.type": "rsa" })).toBe(
    text.replace("google", "zerossl").replace("yes}", "yes, type: rsa}"),
  );
});

test.each(["# note", "# note\n{}", "request: # note\n", "request:\n  # note\n", "---\n# note\n"])(
  "keys can be added to %j",
  (text) => {
    const edited = set(text, { "request.profile": "short" });
    expect(edited).toContain("# note\n");
    expect(edited).toMatch(/^ {2}profile: short$/m);
  },
);

test("a file that has the values already is left as it is", () => {
  const original = Buffer.from("priority:    3");
  expect(setKeys("desired/a", original, { priority: 3, label: undefined })).toBe(original);
});

test("a name goes from every list, in any spelling, and the comments above it stay", () => {
  const text =
    "names:\n- a.test # main\n# old\n- B.Test. # its own\n- c.test\n# last\n- b.test\nrequest:\n  names: a.test, b.test # x\n";
  expect(remove(text, "b.test")).toBe(
    "names:\n- a.test # main\n# old\n- c.test\n# last\nrequest:\n  names: a.test # x\n",
  );
  expect(remove("names: [bücher.test, a.test b.test]\n", "xn--bcher-kva.test", "a.test")).toBe("names: [b.test]\n");
});

test("a list that two keys share through an alias is edited once", () => {
  const text = "satisfy:\n  names: &all [a.test, b.test]\nrequest:\n  names: *all\n";
  expect(remove(text, "a.test")).not.toContain("a.test");
});

test("an edit that an alias would carry elsewhere is refused", () => {
  const text = "request:\n  account: &me {email: a@a.test}\n  fallback: [{provider: google, account: *me}]\n";
  expect(() => set(text, { "request.account.agree-terms": true })).toThrow(/without changing other settings/);
});

test.each([
  ["UTF-8 with a mark", (text) => Buffer.from(`\ufeff${text}`)],
  ["CRLF", (text) => Buffer.from(text.replaceAll("\n", "\r\n"))],
  ["UTF-16LE", (text) => Buffer.from(`\ufeff${text.replaceAll("\n", "\r\n")}`, "utf16le")],
  ["UTF-16BE without a mark", (text) => Buffer.from(text, "utf16le").swap16()],
  ["Windows-1252", (text) => Buffer.from(text.replace("–", "\x96"), "latin1")],
])("a file in %s stays so", (_, save) => {
  const text = "# Büro – Zürich\nlabel: a\n";
  expect(setKeys("desired/a", save(text), { label: "b" })).toEqual(save(text.replace(": a", ": b")));
});

test("an entry of by-name goes with the last name that it stands for", () => {
  const file = (names, ...keys) =>
    `satisfy:\n  names: [${names}]\nrequest:\n  challenge:\n    by-name:\n${keys.map((key) => `      ${key}: {types: dns} # why\n`).join("")}`;
  const before = file("a.test, x.b.test, y.b.test", "a.test", '"*.b.test"');
  expect(remove(before, "a.test", "x.b.test")).toBe(file("y.b.test", '"*.b.test"'));
  expect(remove(before, "x.b.test", "y.b.test")).toBe(file("a.test", "a.test"));
  // Without by-name, the target would take that of conf/target.
  expect(remove(file("a.test, c.test", "a.test"), "a.test")).toMatch(/by-name:\s+\{\}\n$/);
  const anchored = (names) =>
    `names: [${names}]\nrequest: {challenge: {by-name: {a.test: &x {types: dns}, b.test: *x}}}\n`;
  expect(remove(anchored("a.test, b.test"), "a.test")).toBe(anchored("b.test"));
});
