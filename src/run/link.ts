// Bringing live/, and the installed copies, in line with a plan.
import { settleAll, settleEach } from "../base/concurrency.ts";
import type { Claim } from "../plan/claims.ts";
import type { TargetPlan, ValidPlan } from "../plan/plan.ts";
import { checkReplaceable, leadsTo, setLive } from "../store/live.ts";
import { followers, keepPairsTogether, sourceLink, staleCopies, writeCopy } from "./install.ts";
import type { Run } from "./run.ts";

const AT_ONCE = 32;

export async function deploy(run: Run, plans: TargetPlan[]): Promise<void> {
  const busy = plans.filter(
    (plan): plan is ValidPlan =>
      plan.state !== "invalid" && plan.relink.length + plan.placeholders.length + plan.claim.target.install.length > 0,
  );
  await settleEach(busy, AT_ONCE, (plan) => run.tryStep(plan.file, () => deployTarget(run, plan)));
}

/** A shadowed target's copies follow another target's link, even in a run over that target alone. */
export async function followChanges(run: Run): Promise<void> {
  for (const claim of followers(run.snapshot, run.changed)) await install(run, claim, "record");
}

async function deployTarget(run: Run, plan: ValidPlan): Promise<void> {
  const { store, notifier } = run;
  const moving: string[] = [];
  for (const link of plan.certificate ? plan.relink : plan.placeholders) {
    await run.tryStep(plan.file, () => {
      checkReplaceable(store.root, link);
      moving.push(link);
    });
  }
  if (moving.length === 0) return install(run, plan.claim, "record");

  const id = plan.certificate?.id ?? (await (await import("./placeholder.ts")).placeholderFor(run, plan));
  const move = async (): Promise<void> => {
    await settleAll(moving.map((link) => moveLink(run, link, id)));
    run.report({ type: "linked", links: moving });
    await install(run, plan.claim, "recorded");
  };
  await notifier.recordPending(moving, move, (link) => leadsTo(store, link, id));
}

async function moveLink({ store, snapshot, changed, report }: Run, link: string, id: string): Promise<void> {
  const before = snapshot.live.get(link);
  const aside = await setLive(store, link, id);
  snapshot.live.set(link, id);
  changed.add(link);
  if (before === undefined || (before !== "" && store.exists(`certs/${before}`))) return;
  const details = aside ? [`the file that was in its place is now ${aside}`] : [];
  report({ type: "warning", subject: `live/${link}`, message: "did not lead into certs/, and was made anew", details });
}

/** Hooks are told of a copy that changes. That is `recorded` already if the target's links are moving. */
async function install(run: Run, claim: Claim, notification: "record" | "recorded"): Promise<void> {
  const { store, snapshot, notifier, report } = run;
  const copies = staleCopies(snapshot, store.root, claim);
  const { stale, errors } = copies;
  if (stale.length + errors.length === 0) run.installed.add(claim.target.file);
  else run.installed.delete(claim.target.file);
  for (const error of errors) report({ type: "error", error });
  for (const copy of await keepPairsTogether(copies, report)) {
    const write = (): Promise<void> => writeCopy(copy, store, report);
    const written = (): boolean =>
      !staleCopies(snapshot, store.root, claim).stale.some(({ path }) => path === copy.path);
    await run.tryStep(copy.path, () =>
      notification === "recorded" ? write() : notifier.recordPending([sourceLink(claim)], write, written),
    );
  }
}
