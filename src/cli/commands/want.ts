import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { AcmakeError } from "../../base/error.ts";
import type { Report } from "../../base/events.ts";
import type { Preferences } from "../../manage/preferences.ts";
import { planTargets } from "../../plan/plan.ts";
import { reconcileStore } from "../../run/reconcile.ts";
import { rereadTargets, takeSnapshot } from "../../store/snapshot.ts";
import { withStore } from "../../store/store.ts";
import { parseNameLines, parseNames } from "../../target/name-list.ts";
import { CHALLENGE_PATH, STANDARD_WEBROOT } from "../../target/target.ts";
import { providerArgument, readInput, usageError } from "../arguments.ts";
import type { Context } from "../command.ts";
import { defineCommand } from "../command.ts";
import { type Flags, type FlagValues, JSON_FLAG } from "../flags.ts";
import { reconcileOptions, reportOutcome } from "./reconcile.ts";

const FLAGS = {
  "add-to": {
    type: "string",
    value: "TARGET",
    help: "Add the names to this target: a file in desired/, or a hostname",
  },
  from: { type: "string", value: "FILE", help: "Read the names of a certificate from each line" },
  provider: { type: "string", value: "CA", help: "A directory URL, or a name such as letsencrypt-staging" },
  email: { type: "string", value: "ADDRESS", help: "The contact address of a new account" },
  "agree-terms": { type: "boolean", help: "Accept the terms of service of the target's CA" },
  "key-type": { type: "string", value: "TYPE", choices: ["rsa", "ecdsa"], help: "The type of key it must have" },
  profile: { type: "string", value: "PROFILE", help: "A certificate profile that the CA offers" },
  challenge: {
    type: "string",
    value: "CHALLENGE",
    multiple: true,
    help: "Use only this type, such as http-01 or dns-01",
  },
  webroot: {
    type: "string",
    value: "DIR",
    multiple: true,
    help: "A site's root, or its challenge directory; may be repeated",
  },
  label: { type: "string", value: "LABEL", help: "Link it as live/NAME:LABEL" },
  set: {
    type: "string",
    value: "KEY=VALUE",
    multiple: true,
    help: "Set a target key, or with no VALUE remove it; may be repeated",
  },
  reconcile: { type: "boolean", default: true, help: "Write the target, but order nothing now" },
  json: JSON_FLAG,
} as const satisfies Flags;

export const wantCommand = defineCommand({
  name: "want",
  usage: "[NAME...]",
  summary: "Get a certificate for these names, and keep it valid",
  description:
    "Writes a target in desired/ and reconciles it, and no other. If a target already lists all the names, the flags change that one. If the names include all of one target's, it is extended, and keeps its settings. In a new state directory, the provider and the email also become the defaults in conf/target.",
  flags: FLAGS,
  examples: [
    "acmake want example.com www.example.com --agree-terms",
    "acmake want example.com --webroot /var/www/html",
    "acmake want --add-to example.com shop.example.com",
    "acmake want example.com --set request.key.reuse=true",
    "acmake want example.com --label rsa --key-type rsa",
    "acmake want --from domains.txt",
  ],
  async run({ flags, args }, context) {
    const errors: AcmakeError[] = [];
    const report: Report = (event) => {
      if (event.type === "error") errors.push(event.error);
      editReport(context)(event);
    };
    const preferences = await readPreferences(flags);
    const addTo = flags["add-to"];
    if (addTo !== undefined && (args.length === 0 || flags.from !== undefined)) {
      throw usageError(
        "--add-to needs the names to add, as arguments",
        "acmake want --add-to example.com shop.example.com",
      );
    }
    const wish = { nameSets: await readNameSets(args, flags.from, report), addTo, preferences };
    const { checkKeys, reportEffects, reportFailedAdditions, reportObjections, want } = await import(
      "../../manage/want.ts"
    );
    await checkKeys(context.stateDir, wish);

    const { planned, ...outcome } = await withStore(context, context.runtime, async (store) => {
      const snapshot = await takeSnapshot(store);
      const before = { ...snapshot };
      const named = await want(store, snapshot, wish, report);
      const files = [...named.keys()];
      await rereadTargets(store, snapshot, files);
      const now = context.runtime.now();
      const plans = planTargets(snapshot, { now, only: new Set(files) });
      const { stateDir, responses } = context;
      const installation = { stateDir, snapshot, responses, interactive: context.dialog() !== "none" };
      const refused = await reportObjections(installation, plans, flags.reconcile, report);
      const targets = flags.reconcile ? files.filter((file) => !refused.has(file)) : [];
      reportEffects({ before, after: snapshot, now, named, running: new Set(targets) }, preferences, report);
      const done =
        targets.length > 0
          ? await reconcileStore(store, snapshot, { ...reconcileOptions(context), targets }, context.runtime)
          : { targets: [], changed: [], errors: [], attention: [], snapshot };
      const all = [...plans.filter(({ file }) => !flags.reconcile || refused.has(file)), ...done.targets];
      if (flags.reconcile) reportFailedAdditions(before, all, report);
      return { ...done, targets: all, planned: plans };
    });
    reportOutcome(context, { ...outcome, errors: [...errors, ...outcome.errors] }, flags.json);
    if (context.batch || flags.json) return;
    const { nextSteps } = await import("../../setup/next-steps.ts");
    for (const text of await nextSteps(context, planned, outcome)) context.stdout.text(`\n${text}`);
  },
});

async function readPreferences(flags: FlagValues<typeof FLAGS>): Promise<Preferences> {
  const { challengeTypes, email, label } = await import("../../target/schema.ts");
  const { validateFlag } = await import("../../target/validate.ts");
  const { parseAssignments } = await import("../../target/assignments.ts");
  return {
    provider: flags.provider === undefined ? undefined : providerArgument(flags.provider),
    email: validateFlag("--email", email, flags.email),
    agreeTerms: flags["agree-terms"],
    keyType: flags["key-type"],
    profile: flags.profile,
    challengeTypes: validateFlag("--challenge", challengeTypes, flags.challenge.join(",") || undefined),
    label: validateFlag("--label", label, flags.label),
    webroots: flags.webroot.map(challengeDirectory),
    keys: parseAssignments(flags.set),
  };
}

/** A run makes the challenge directory. It would make a mistyped site's root too, so that has to exist. */
function challengeDirectory(given: string): string {
  const path = resolve(given);
  if ([STANDARD_WEBROOT, STANDARD_WEBROOT.replace(/^\/var/, "")].includes(path)) return STANDARD_WEBROOT;
  const root = path.replace(/\/\.well-known(?:\/acme-challenge)?$/, "") || "/";
  if (given !== "" && existsSync(`${root}/`)) return resolve(root + CHALLENGE_PATH);
  throw new AcmakeError("usage", `"${given && root}" is not a directory`, {
    subject: "--webroot",
    hint: "give the directory from which the web server serves the site, such as /var/www/html",
  });
}

async function readNameSets(args: string[], file: string | undefined, report: Report): Promise<string[][]> {
  if (file === undefined) {
    if (args.length > 0) return [parseNames(args)];
    throw usageError("want needs a NAME, or --from FILE", "acmake want example.com");
  }
  if (args.length > 0) throw usageError("want takes names or --from, not both");

  const sets = parseNameLines(file, await readInput(file), report).flatMap(({ origin, names }) => {
    // A heading or a title would otherwise be ordered, and fail on every run from now on.
    const word = names.find((name) => !/[.:]/.test(name));
    if (!word) return [names];
    const hint = `put # before a heading; if it is a host, run: acmake want ${word}`;
    report({ type: "error", error: new AcmakeError("bad-input", `"${word}" has no dot`, { subject: origin, hint }) });
    return [];
  });
  if (sets.length > 0) return sets;
  throw new AcmakeError("bad-input", "no names to want", {
    subject: file,
    hint: "write a certificate's names on each line",
  });
}

export const unwantCommand = defineCommand({
  name: "unwant",
  usage: "NAME...",
  summary: "Stop renewing certificates for these names",
  description:
    "Takes the names out of every target, and deletes a target that is left with none. A certificate keeps a name until its next renewal. The links stay, so that servers still start, until cull --retired removes them.",
  flags: {},
  examples: ["acmake unwant old.example.com"],
  async run({ args }, context) {
    const { unwant } = await import("../../manage/want.ts");
    const names = parseNames(args);
    await withStore(context, context.runtime, async (store) =>
      unwant(store, await takeSnapshot(store), names, { ...context.runtime, report: editReport(context) }),
    );
  },
});

/** Shows `info` events, which are hidden by default, to someone who has just asked for an edit. */
function editReport({ batch, runtime }: Context): Report {
  return (event) => runtime.report(event.type === "info" && !batch ? { ...event, type: "notice" } : event);
}
