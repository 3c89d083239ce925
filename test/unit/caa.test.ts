import { expect, test } from "vitest";
import { allows, correctedValues, readPolicy } from "../../src/challenge/caa.ts";

const ME = "https://ca.example/acct/7";
const OTHER = "https://ca.example/acct/70";
const ALL = ["http-01", "tls-alpn-01", "dns-01"];

function read(records, { name = "a.test", ...requester } = {}) {
  const found = {
    owner: "a.test",
    records: records.map((each) => (typeof each === "string" ? { tag: "issue", value: each } : each)),
  };
  return readPolicy(name, found, { provider: "CA", identities: ["ca.example"], accountUrl: ME, ...requester });
}
const allowed = (...args) => ALL.filter((type) => allows(read(...args), type));

test.each([
  ["ca.example", ALL],
  [" \tca.example ; ", ALL],
  ["ca.example;tier=gold;tier=a=b; note=", ALL],
  ["ca.example ;\tvalidationmethods = dns-01,ca-own,http-01 ", ["http-01", "dns-01"]],
  [`ca.example; validationmethods=dns-01; accounturi=${ME}`, ["dns-01"]],
  [`ca.example; accounturi=${OTHER}`, []],
  ["ca.example; validationmethods=dns-account-01", []],
  ["ca.example.net", []],
  ["www.ca.example", []],
  ["rival.example; a b;", []],
  ["; note=ca.example", []],
  [";", []],
  ["", []],
])("%j has no fault and allows %j", (value, types) => {
  expect(allowed([value])).toEqual(types);
  expect(read([value]).grants.filter(({ fault }) => fault)).toEqual([]);
});

const DNS = "ca.example; validationmethods=dns-01";
const MINE = `ca.example; accounturi=${ME}`;

test.each([
  ["CA.example", [], "capitals in the CA's name", ["ca.example"]],
  ["ca.example.", [], "a dot after", ["ca.example"]],
  ['"ca.example"', [], "not exactly ca.example", ["ca.example"]],
  ["ca.example\u00a0", [], "not exactly ca.example", ["ca.example"]],
  ["ca.example validationmethods=dns-01", [], 'lacks the ";"', [DNS]],
  [`${DNS};`, [], '";" after its last parameter', [DNS]],
  ["ca.example;; validationmethods=dns-01", [], '";" too many', [DNS]],
  ["ca.example; validationmethods dns-01", [], 'no "="', [DNS]],
  ["ca.example; validation-methods=dns-01", [], '"-" in the parameter name', [DNS]],
  ["ca.example; my_tier=gold", [], '"_" in the parameter name', ["ca.example; mytier=gold"]],
  [`${DNS}, http-01`, [], "a space in validationmethods", [`${DNS},http-01`]],
  [`${MINE} validationmethods=dns-01`, [], "a space in accounturi", [`${MINE}; validationmethods=dns-01`]],
  [`${MINE}\u200b`, [], "U+200B in accounturi", [MINE]],
  [`${MINE}; accounturi=${OTHER}`, [], "accounturi twice", [MINE, `ca.example; accounturi=${OTHER}`]],
  [`${MINE}; accounturi=${ME}`, [], "accounturi twice", [MINE]],
  [`${DNS}; validationmethods=http-01`, [], "validationmethods twice", [`${DNS},http-01`]],
  ["ca.example; validationmethods=", [], "an empty validationmethods", ["ca.example"]],
  ['ca.example; accounturi="";', [], '";" after its last parameter', ["ca.example"]],
  ["ca.example; accounturi=", [], "an empty accounturi", ["ca.example"]],
  ["ca.example; validationmethods=DNS-01", [], "capitals in the method DNS-01", [DNS]],
  [`${DNS},HTTP-01`, ["dns-01"], "capitals in the method HTTP-01", [`${DNS},http-01`]],
  [`${DNS},`, ["dns-01"], '"," too many', [DNS]],
  [`${DNS},,http-01`, ["dns-01"], '"," too many', [`${DNS},http-01`]],
  [`${DNS}|http-01`, [], "the malformed entry", [`${DNS},http-01`]],
  [`ca.example; AccountURI=${OTHER}`, ALL, "AccountURI, which restricts nothing", [`ca.example; accounturi=${OTHER}`]],
  ["ca.example; ValidationMethods=dns-01", ALL, "ValidationMethods, which restricts nothing", [DNS]],
])("%j allows %j, for %s", (value, types, fault, corrected) => {
  const { grants } = read([value]);
  expect(allowed([value])).toEqual(types);
  expect(grants.map((grant) => grant.fault)).toEqual([expect.stringContaining(fault)]);
  expect(correctedValues(grants[0])).toEqual(corrected);
  expect(read(corrected).grants.map((grant) => grant.fault)).toEqual(corrected.map(() => undefined));
  expect(allowed([value, "ca.example"])).toEqual(ALL);
});

test.each([
  [128, "future", []],
  [1, "future", []],
  [128, "contactemail", []],
  [126, "future", ALL],
  [128, "IODEF", ALL],
  [128, "issuemail", ALL],
  [1, "issuevmc", ALL],
])("with the flags %i on %s, a record leaves %j", (flags, tag, types) => {
  expect(allowed([{ flags, tag, value: "x" }])).toEqual(types);
  expect(allowed([{ flags, tag, value: "x" }, "ca.example"])).toEqual(types);
});

test("issuewild counts for wildcards alone, and there in place of issue", () => {
  const wild = { tag: "IssueWild", value: DNS };
  expect(allowed([";", wild], { name: "*.a.test" })).toEqual(["dns-01"]);
  expect(allowed([";", wild])).toEqual([]);
  expect(allowed([wild])).toEqual(ALL);
  expect(allowed([";"], { name: "*.a.test" })).toEqual([]);
});

test("an account whose URL is unknown goes by the records for any account, if there are some", () => {
  const bound = `${MINE}; validationmethods=http-01`;
  expect(allowed([bound, DNS], { accountUrl: undefined })).toEqual(["dns-01"]);
  expect(allowed([bound], { accountUrl: undefined })).toEqual(["http-01"]);
});

test("a CA that spells its own name with capitals is known by both spellings", () => {
  for (const value of ["CA.example", "ca.example"])
    expect(allowed([value], { identities: ["CA.example"] })).toEqual(ALL);
});
