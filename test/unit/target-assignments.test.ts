import { expect, test } from "vitest";
import { parseAssignments } from "../../src/target/assignments.ts";
import { addNames, setKeys } from "../../src/target/edit.ts";

function refusal(...words) {
  try {
    parseAssignments(words);
  } catch ({ code, message, hint }) {
    return `${code}: ${message}; ${hint}`;
  }
}

test.each([
  ["priority=5", "5"],
  ["request.profile=", undefined],
  ["request.profile=null", undefined],
  ['request.profile=""', ""],
  ["request.placeholder=yes", "true"],
  ["request.key.type=EC", "ecdsa"],
  ["request.key={type: RSA, reuse: on}", { type: "rsa", reuse: "true" }],
  ["satisfy.margin=20d", "20"],
  ["request.provider=letsencrypt", "https://acme-v02.api.letsencrypt.org/directory"],
  ["request.names=*.A.test,a.test", ["*.a.test", "a.test"]],
  ["request.challenge.webroot-paths=/srv/my site", ["/srv/my site"]],
  ["request.challenge.http-ports=[::1]:402", ["[::1]:402"]],
  ["request.challenge.env.TOKEN=a: b #c==", "a: b #c=="],
  ["install=- path: /a\n  contents: cert", [{ path: "/a", contents: "cert" }]],
])("--set %j gives %j, in the form that acmetool reads", (word, value) => {
  expect(parseAssignments([word])).toStrictEqual({ [word.split("=")[0]]: value });
});

test.each([
  ["key.type=hunter2", "did you mean request.key.type?"],
  ["request.key.resue=hunter2", "did you mean request.key.reuse?"],
  ["request.challenge.webroot_paths=hunter2", "did you mean request.challenge.webroot-paths?"],
  ["dns.token=hunter2", "did you mean request.challenge.dns.token-file?"],
  ["env.TOKEN=hunter2", "did you mean request.challenge.env.TOKEN?"],
  ["hunter2", "takes KEY=VALUE"],
  ["request.challenge.env={TOKEN: hunter2", "not valid YAML"],
  ["request.challenge.env={TOKEN=hunter2}", "write {key: value}"],
  ["install=[{path:hunter2}]", "write {key: value}"],
  ["install.path=hunter2", "install is a list"],
  ["satisfy.names=hunter2", "--add-to"],
  ["label=hunter2|label=b", "given twice"],
  ["request.key=|request.key.id=hunter2", "overlap"],
])("--set %s is refused without its value", (words, message) => {
  const said = refusal(...words.split("|"));
  expect(said).toMatch(/^usage: /);
  expect(said).toContain(message);
  expect(said).not.toContain("hunter2");
});

test("a mapping takes the place of the one that was there", () => {
  const before = Buffer.from("install:\n  - {path: /a}\nrequest:\n  key: {id: x}\n");
  const after = setKeys("f", before, { install: [{ path: "/b" }], "request.key": { reuse: "true" } });
  expect(String(after)).toBe("install:\n  - path: /b\nrequest:\n  key:\n    reuse: true\n");
});

test("the items of a list that are given again keep their comments", () => {
  const before = "install:\n- path: /a # for Postfix\n  contents: [cert]\n";
  const after = setKeys("f", Buffer.from(before), { install: [{ contents: ["cert"], path: "/a" }, { path: "/b" }] });
  expect(String(after)).toBe(`${before}- path: /b\n`);
});

test.each([
  ["names: |\n  a.test\n", "names: a.test *.b.test\n"],
  ["", 'satisfy:\n  names:\n    - a.test\n    - "*.b.test"\n'],
  ["names: [A.test] # old\n", 'names: [A.test, "*.b.test"] # old\n'],
  ["names: a.test # one\n", "names: a.test *.b.test # one\n"],
  [
    "\ufeffsatisfy:\r\n  names:\r\n  - a.test # main\r\n",
    '\ufeffsatisfy:\r\n  names:\r\n  - a.test # main\r\n  - "*.b.test"\r\n',
  ],
  [
    "names: [a.test]\nrequest: {names: [a.test, c.test]}\n",
    'names: [a.test, "*.b.test"]\nrequest: {names: [a.test, c.test, "*.b.test"]}\n',
  ],
  [
    'names: [a.test]\nrequest: {names: [a.test, "*.B.test"]}\n',
    'names: [a.test, "*.b.test"]\nrequest: {names: [a.test, "*.B.test"]}\n',
  ],
])("a name is added to %j in that file's way", (before, after) => {
  expect(String(addNames("f", Buffer.from(before), ["a.test"], ["*.b.test"]))).toBe(after);
});
