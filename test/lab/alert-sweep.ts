// Cuts short, at one point after another, a run that has an alert to send, and checks that the alert is not lost.
import { execFileSync } from "node:child_process";
import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import { prepareNextRuns } from "./next-run.ts";
import { startPostfix } from "./postfix.ts";
import type { Result } from "./process.ts";
import { type Receiver, startReceiver } from "./receiver.ts";
import { createSite, type Site } from "./site.ts";
import type { Fault } from "./sweep.ts";

const TARGET = "desired/a.test";
const STARTED = `acmake on lab: ${TARGET} needs attention`;
const ENDED = `acmake on lab: ${TARGET} no longer needs attention`;

/** Kills the run while it waits for the webhook's reply: first with the message lost, and then with it delivered. */
export const atWebhook: Fault<Receiver> = async (site, receiver, nth) => {
  const { answer } = receiver;
  const running = site.start("reconcile --batch");
  const met = nth <= 2;
  receiver.answer = (response, request) => {
    if (met) running.kill("SIGKILL");
    if (nth > 1) answer(response, request);
  };
  const result = await running.done;
  receiver.answer = answer;
  return { ...result, met };
};

/** Returns how many points there were in a run in which trouble starts, and in one in which it ends. */
type Sweep = (fault: Fault<Receiver>, judge: (result: Result) => void) => Promise<number[]>;

export async function prepareAlertSweep(): Promise<Sweep> {
  const [postfix, receiver] = await Promise.all([startPostfix(), startReceiver()]);
  const nextRun = prepareNextRuns();
  const setBroken = (site: Site, isBroken: boolean): string => site.write(TARGET, isBroken ? "satisfy: [" : "");

  /** The titles that each way has carried since the last call. */
  const heard = async (): Promise<string[][]> => [
    (await postfix.take()).map(({ subject }) => subject),
    receiver.take().map(({ body }) => JSON.parse(body).title),
  ];

  function copyOf(original: Site): Site {
    const site = createSite();
    execFileSync("cp", ["-a", original.state, site.root]);
    return site;
  }

  async function sweep(
    template: Site,
    starts: boolean,
    fault: Fault<Receiver>,
    judge: (result: Result) => void,
  ): Promise<number> {
    const [news, opposite] = starts ? [STARTED, ENDED] : [ENDED, STARTED];
    for (let nth = 1; ; nth++) {
      const site = copyOf(template);
      setBroken(site, starts);
      // Files younger than this are not cached, and the run would have one write fewer.
      await sleep(25);
      const result = await fault(site, receiver, nth);
      const before = await heard();
      if (!result.met) {
        expect(before).toEqual([[news], [news]]);
        return nth - 1;
      }
      try {
        judge(result);
        const reversed = copyOf(site);
        const wasRecorded = ledgerOf(site) !== ledgerOf(template);

        expect(await nextRun(site, nth)).toMatchObject({ status: starts ? 1 : 0 });
        for (const [way, titles] of (await heard()).entries()) {
          expect([[news], [news, news]]).toContainEqual([...(before[way] ?? []), ...titles]);
        }
        if (!starts) expect(JSON.parse(ledgerOf(site))).toEqual({});

        // What was recorded is told even if things have turned around by the next run.
        if (!wasRecorded) continue;
        setBroken(reversed, !starts);
        await nextRun(reversed, nth);
        expect(await heard()).toEqual([[opposite], [opposite]]);
      } catch (error) {
        throw new Error(`${news}, point ${nth}: ${error}\n${result.stderr}`, { cause: error });
      }
    }
  }

  const calm = createSite();
  await calm.seed(["a.test"]);
  calm.write("conf/alerts", { mail: "root", webhook: { url: receiver.url } });
  expect(await calm.acmake("reconcile --batch")).toMatchObject({ status: 0, stderr: "" });
  const troubled = copyOf(calm);
  setBroken(troubled, true);
  await troubled.acmake("reconcile --batch");
  expect(await heard()).toEqual([[STARTED], [STARTED]]);

  return async (fault, judge) => [await sweep(calm, true, fault, judge), await sweep(troubled, false, fault, judge)];
}

function ledgerOf(site: Site): string {
  return site.exists(".acmake/alerts.json") ? site.read(".acmake/alerts.json") : "{}";
}
