// What a run would do for each target, in the terms that `plan` gives it.
import { existsSync } from "node:fs";
import { abridge } from "../base/text.ts";
import { DAY } from "../base/time.ts";
import { keySpecFor } from "../plan/key.ts";
import { planTarget, planTargets, type TargetPlan, type ValidPlan } from "../plan/plan.ts";
import { followers, sourceLink, staleCopies } from "../run/install.ts";
import { keyObstacle, linkObstacle } from "../run/obstacles.ts";
import type { Survey } from "../run/survey.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Action } from "./json-schemas.ts";

export interface Step {
  action: Action;
  detail: string;
}

/** The steps by target file, if every order succeeds. `plans` gains the unnamed targets whose copies would change. */
export function predictSteps(survey: Survey): { plans: TargetPlan[]; steps: Map<string, Step[]> } {
  const { now, only, snapshot } = survey;
  const plans = survey.plans
    .filter((plan) => plan.state !== "invalid")
    .map((plan) => (plan.order && keyObstacle(plan, survey) ? { ...plan, order: undefined } : plan));
  // One target's new certificate may be the best for another as well, so plan again as a run does.
  const later = planTargets(afterOrders(snapshot, plans, now), { now, only });
  const moves = new Map<string, string>();
  for (const plan of later) {
    if (plan.state === "invalid" || !plan.certificate) continue;
    for (const link of plan.relink) if (!linkObstacle(link, survey)) moves.set(link, plan.certificate.id);
  }
  const unnamed = (only ? followers(snapshot, moves) : [])
    .filter(({ target }) => !only?.has(target.file))
    .map((claim) => planTarget(claim, [], snapshot, { now }));
  return {
    plans: [...survey.plans, ...unnamed],
    steps: new Map([...plans, ...unnamed].map((plan) => [plan.file, stepsOf(plan, moves, survey)])),
  };
}

/** The snapshot as if each order had succeeded. A new certificate has its target's file as ID, and the old lifetime. */
function afterOrders(snapshot: Snapshot, plans: ValidPlan[], now: number): Snapshot {
  const certificates = new Map(snapshot.certificates);
  const origins = new Map(snapshot.ledgers.origins);
  for (const { file: id, order, claim, certificate, served } of plans) {
    const issuer = order?.issuers[0];
    if (!order || !issuer) continue;
    const { requestNames: names, key, csr } = claim.target;
    const old = [certificate, served].find((each) => each && !each.placeholder);
    certificates.set(id, {
      id,
      names,
      notBefore: now,
      notAfter: now + (old ? old.notAfter - old.notBefore : 90 * DAY),
      key: keySpecFor(claim.target, old?.key),
      keyId: csr?.keyId ?? key.id ?? ((key.reuse && old?.keyId) || ""),
      hasKey: !csr,
      placeholder: false,
      repairable: false,
      serial: "",
      issuer: "",
      keySha256: "",
    });
    const { provider, profile } = issuer;
    const { replaces, earlyRenewals: hasty } = order;
    origins.set(id, { provider, profile, replaces, hasty, target: id, obtainedAt: now });
  }
  return { ...snapshot, certificates, ledgers: { ...snapshot.ledgers, origins } };
}

/** `moves` has the ID of the certificate that each moving link ends at. */
function stepsOf(plan: ValidPlan, moves: Map<string, string>, survey: Survey): Step[] {
  const { order, placeholders, claim, served } = plan;
  const live = (links: string[]): string => abridge(links.map((link) => `live/${link}`));
  const moving = claim.links.filter((link) => moves.has(link));
  const id = moves.get(moving[0] ?? "");
  const copies = copiesToWrite(plan, moves.get(sourceLink(claim)), survey);
  const steps: Step[] = [];
  if (served?.repairable) steps.push({ action: "repair", detail: `mends the damaged files in certs/${served.id}` });
  if (placeholders.length > 0)
    steps.push({ action: "placeholder", detail: `${live(placeholders)} gets a placeholder` });
  if (order) {
    const providers = order.issuers.map(({ provider }) => provider).join(", else ");
    const detail = `${abridge(claim.target.requestNames)} from ${providers}`;
    steps.push({ action: order.collectOnly ? "collect" : "order", detail });
  } else if (id) {
    const destination = survey.snapshot.certificates.has(id) ? "a stored certificate" : `the new certificate of ${id}`;
    steps.push({ action: "link", detail: `${live(moving)} moves to ${destination}` });
  }
  if (copies.length > 0) steps.push({ action: "install", detail: `writes ${abridge(copies)}` });
  return steps;
}

function copiesToWrite({ claim, placeholders }: ValidPlan, next: string | undefined, survey: Survey): string[] {
  const { snapshot, stateDir } = survey;
  const link = sourceLink(claim);
  const paths = claim.target.install.filter((install) => !claim.clashes.has(install)).map(({ path }) => path);
  if (!next && placeholders.includes(link)) return paths.filter((path) => !existsSync(path));
  const certificate = snapshot.certificates.get(next ?? snapshot.live.get(link) ?? "");
  if (next && !certificate) return paths;
  const live = next ? new Map([[link, next]]) : snapshot.live;
  return staleCopies({ ...snapshot, live }, stateDir, claim).stale.map(({ path }) => path);
}
