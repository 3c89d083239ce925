// Bringing live/, and the installed copies, in line with a plan.
import { limiter, settleAll } from "../base/concurrency.ts";
import type { TargetPlan, ValidPlan } from "../plan/plan.ts";
import { checkReplaceable, setLive } from "../store/live.ts";
import { sourceLink, staleCopies, writeCopy } from "./install.ts";
import type { Run } from "./run.ts";

export async function deploy(run: Run, plans: TargetPlan[]): Promise<void> {
  const inTurn = limiter(32);
  const busy = plans.filter(
    (plan): plan is ValidPlan =>
      plan.state !== "invalid" && plan.relink.length + plan.placeholders.length + plan.claim.target.install.length > 0,
  );
  await Promise.all(busy.map((plan) => inTurn(() => run.attempt(plan.file, () => deployTarget(run, plan)))));
}

async function deployTarget(run: Run, plan: ValidPlan): Promise<void> {
  const { store, snapshot, notifier } = run;
  const moving: string[] = [];
  for (const link of plan.certificate ? plan.relink : plan.placeholders) {
    await run.attempt(plan.file, () => {
      checkReplaceable(store, link);
      moving.push(link);
    });
  }
  const install = async (): Promise<void> => {
    const { stale, errors } = staleCopies(snapshot, store.root, plan.claim);
    for (const error of errors) run.report({ type: "error", error });
    for (const copy of stale) {
      const write = (): Promise<void> => writeCopy(copy, run.report);
      await run.attempt(copy.path, () =>
        moving.length > 0 ? write() : notifier.owing([sourceLink(plan.claim)], write),
      );
    }
  };
  if (moving.length === 0) return install();

  const id = plan.certificate?.id ?? (await (await import("./placeholder.ts")).makePlaceholder(run, plan.claim.target));
  await notifier.owing(moving, async () => {
    await settleAll(moving.map((link) => moveLink(run, link, id)));
    run.report({ type: "linked", links: moving });
    await install();
  });
}

async function moveLink({ store, snapshot, changed }: Run, link: string, id: string): Promise<void> {
  await setLive(store, link, id);
  snapshot.live.set(link, id);
  changed.add(link);
}
