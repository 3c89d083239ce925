// A state directory in memory, and a CA that issues whatever the planner asks for.
import { planTargets } from "../../src/plan/plan.ts";

export const HOUR = 3_600_000;
export const DAY = 24 * HOUR;
export const NOW = Date.UTC(2027, 0, 1);
export const CA = "https://ca.test/dir";

export function target(file, names, { issuer, key, ...settings } = {}) {
  return {
    file: `desired/${file}`,
    names,
    requestNames: names,
    label: "",
    priority: 0,
    issuers: [{ provider: CA, agreeTerms: true, ...issuer }],
    key: { reuse: false, ...key },
    install: [],
    settingsHash: "1",
    ...settings,
  };
}

/** `from` and `to` are in days from NOW. */
export function certificate(id, names, from, to, facts = {}) {
  const dates = { notBefore: NOW + Math.round(from * DAY), notAfter: NOW + Math.round(to * DAY) };
  const key = { type: "ecdsa", curve: "nistp256" };
  return { id, names, ...dates, issuer: "Test CA", keyId: `key-${id}`, key, hasKey: true, provider: CA, ...facts };
}

export function world(targets, certificates = [], live = {}, ledgers = {}) {
  const names = [
    "advice",
    "blocked",
    "limits",
    "failures",
    "orders",
    "origins",
    "runs",
    "imports",
    "notifications",
    "looks",
    "routes",
    "alerts",
    "errors",
  ];
  return {
    defaults: target("", []),
    targets,
    invalid: [],
    certificates: new Map(certificates.map((each) => [each.id, each])),
    uncollected: new Map(),
    unreadable: new Set(),
    live: new Map(Object.entries(live)),
    ledgers: Object.fromEntries(names.map((name) => [name, new Map(Object.entries(ledgers[name] ?? {}))])),
  };
}

/** Does what the plan says, as a run does. `dates` gives a new certificate's. Returns the files that ordered. */
export function carryOut(snapshot, now, dates) {
  const ordering = planTargets(snapshot, { now }).filter((plan) => plan.order);
  for (const { file, claim, order } of ordering) {
    const { requestNames, requiredKeyType = "ecdsa", issuers, key } = claim.target;
    const id = `new-${snapshot.certificates.size}`;
    const { provider, profile } = issuers[0];
    const facts = { ...dates(), provider, key: { type: requiredKeyType }, keyId: key.id ?? `key-${id}` };
    snapshot.certificates.set(id, certificate(id, requestNames, 0, 0, facts));
    const { replaces, earlyRenewals: hasty } = order;
    snapshot.ledgers.origins.set(id, {
      target: file,
      label: claim.target.label,
      obtainedAt: now,
      provider,
      profile,
      replaces,
      hasty,
    });
  }
  for (const plan of planTargets(snapshot, { now })) {
    for (const link of plan.relink) snapshot.live.set(link, plan.certificate.id);
  }
  return ordering.map(({ file }) => file);
}
