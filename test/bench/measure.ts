import { readFileSync } from "node:fs";
import { run, scratch } from "../lab/index.ts";

const notes = scratch("measure");

/** Runs a command once, from hyperfine so that the cost of forking this large process is left out. */
export async function measure(command, env) {
  const timed = `/usr/bin/time -f %M -o ${notes}/memory ${command}`;
  const result = await run(["hyperfine", "-N", "-r1", "--show-output", "--export-json", `${notes}/time`, timed], {
    env,
  });
  if (result.status !== 0) throw new Error(`${command}\n${result.stdout}${result.stderr}`);
  const seconds = JSON.parse(readFileSync(`${notes}/time`, "utf8")).results[0].mean;
  return { seconds, megabytes: Number(readFileSync(`${notes}/memory`, "utf8")) / 1024 };
}

/** The medians of each contender's samples. They take turns, so that a busy moment falls on all alike. */
export async function compare(rounds, contenders) {
  const samples = Object.fromEntries(Object.keys(contenders).map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, sample] of Object.entries(contenders)) samples[name].push(await sample());
  }
  return Object.fromEntries(Object.entries(samples).map(([name, all]) => [name, summarize(all)]));
}

function summarize(samples) {
  const sorted = (key) => samples.map((sample) => sample[key]).sort((a, b) => a - b);
  const medians = Object.keys(samples[0]).map((key) => [key, sorted(key)[samples.length >> 1]]);
  return { ...Object.fromEntries(medians), megabytes: sorted("megabytes").at(-1), runs: samples.length };
}

export function show(title, results, ratios) {
  const lines = Object.entries(results).map(([name, { seconds, rate, megabytes, requests, runs }]) =>
    [
      `  ${name.padEnd(32)}`,
      (rate ? `${Math.round(rate)} /s` : `${seconds.toFixed(3)} s`).padStart(10),
      `${Math.round(megabytes)} MB`.padStart(8),
      `${runs} ×`.padStart(6),
      requests === undefined ? "" : `  ${Number(requests.toFixed(1))} requests per certificate`,
    ].join(""),
  );
  const verdicts = Object.entries(ratios).map(([name, ratio]) => `  ${name}: ${ratio.toFixed(2)}`);
  console.log(["", title, ...lines, ...verdicts].join("\n"));
}
