import { expect, test } from "vitest";
import { parseDefaults, parseTarget } from "../../src/target/parse.ts";

async function limits(request: string, usual = "") {
  const { defaults } = await parseDefaults({ target: `request: {${usual}}` });
  const { target, warnings } = await parseTarget("desired/example.com", `request: {${request}}`, defaults);
  expect(warnings).toEqual([]);
  return target.issuers.map(({ rateLimit }) => rateLimit && `${rateLimit.requests} in ${rateLimit.per / 1000}`);
}

test.each([
  ["7 in 1", ["7/s", "7 / S", "7/sec", "7r/s", "7 req/s", "7rps", "7 requests per second", "7 a second"]],
  ["30 in 60", ["30/m", "30/min", "30 rpm", "30 per minute", "30/60s", "30/1m"]],
  ["0.5 in 1", ["0.5/s", ".5/s"]],
  ["100 in 3600", ["100/h", "100/hr", "100 an hour"]],
])("request.rate-limit reads the spellings of %s seconds", async (meaning, spellings) => {
  for (const spelling of spellings) expect(await limits(`rate-limit: ${spelling}`), spelling).toEqual([meaning]);
});

test.each([
  ["7", "such as 7/s or 30/m", "did you mean 7/s?"],
  ["fast", "such as 7/s or 30/m", "correct request.rate-limit"],
  ["-1/s", "such as 7/s or 30/m", "correct request.rate-limit"],
  ["7/ms", "such as 7/s or 30/m", "correct request.rate-limit"],
  ["7/0s", "such as 7/s or 30/m", "correct request.rate-limit"],
  ["0/s", "at least 1/m", "raise it"],
  ["10/h", "at least 1/m", "raise it"],
])("request.rate-limit: %s is refused", async (value, message, hint) => {
  await expect(limits(`rate-limit: ${value}`)).rejects.toMatchObject({
    subject: expect.stringContaining("desired/example.com:1"),
    message: expect.stringContaining(message),
    hint: expect.stringContaining(hint),
  });
});

test("request.rate-limit stays with its CA", async () => {
  const usual = "provider: zerossl, rate-limit: 2/s";
  expect(await limits("", usual)).toEqual(["2 in 1"]);
  expect(await limits('rate-limit: ""', usual)).toEqual([undefined]);
  expect(await limits("provider: google", usual)).toEqual([undefined]);
  const fallback = "fallback: [google, {provider: letsencrypt, rate-limit: 9/m}]";
  expect(await limits(fallback, usual)).toEqual(["2 in 1", undefined, "9 in 60"]);
});
