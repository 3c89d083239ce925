// The wizard: the questions, the account, the files, and then a test. A failure to register changes no setting.
import { accessSync, constants } from "node:fs";
import { AcmakeError, asError } from "../base/error.ts";
import { nearestExisting, readBytes } from "../base/read.ts";
import { abridge, decodeText } from "../base/text.ts";
import { isRoot } from "../base/users.ts";
import { listAccounts } from "../store/accounts.ts";
import { behindLinks } from "../store/desired.ts";
import { readSnapshot } from "../store/snapshot.ts";
import { type Store, withStore } from "../store/store.ts";
import { caChangeWarnings } from "../target/account-records.ts";
import { type Changes, setKeys } from "../target/edit.ts";
import { readDefaultsFiles } from "../target/files.ts";
import { valueAt } from "../target/inherit.ts";
import { parseDefaults } from "../target/parse.ts";
import { firstType, type Issuer, type Settings, type Target } from "../target/target.ts";
import { askAlerts, writeAlerts } from "./ask-alerts.ts";
import { askMethod } from "./ask-method.ts";
import { askIssuer, askKey, type IssuerAnswers } from "./ask-settings.ts";
import { stepsForMethod } from "./challenge-lines.ts";
import { askHooks } from "./hooks.ts";
import type { Interview } from "./interview.ts";
import { linkManual } from "./manual.ts";
import { type Proof, prove, type Trial } from "./prove.ts";
import { askRedirectorUnit, askRenewalJob, commandFor } from "./services.ts";
import { findWebServer } from "./web-server.ts";

const CONF = "conf/target";

const INTRODUCTION = `This sets up an account at a CA, a way to prove your names, a hook that reloads
your servers, an hourly renewal job and alerts. To choose each, add --expert.`;

interface QuickstartOptions extends Omit<Interview, "mayInstall"> {
  lockTimeout: number;
  hookTimeout: number;
  /** Finds or registers an account, and gives its thumbprint. */
  login(store: Store, issuer: Issuer): Promise<string>;
  /** Shows paragraphs to the user. */
  say(...paragraphs: string[]): void;
}

export async function quickstart(options: QuickstartOptions): Promise<void> {
  const { stateDir, prompter, expert, attended, runtime, say } = options;
  requireWritable(stateDir);
  const { defaults, settings, warnings } = await parseDefaults(readDefaultsFiles(stateDir));
  for (const warning of warnings) runtime.report({ type: "warning", ...warning });

  const hasProvider = Boolean(valueAt(defaults.values, "request.provider"));
  const isFirst = attended && !hasProvider && listAccounts(stateDir).length === 0;
  const mayInstall: Interview["mayInstall"] = async (question) =>
    isFirst ? ((await expert.confirm(question)) ?? true) : prompter.confirm(question);
  const interview = { ...options, mayInstall };
  if (isFirst) say(INTRODUCTION);

  const issuer = await askIssuer(interview, settings.issuers[0], hasProvider);
  const server = await findWebServer(runtime.signal);
  const answers = await askMethod(interview, settings.challenge, server);
  const changes = { ...issuer.changes, ...answers.changes, ...(await askKey(expert, settings.key)) };
  const steps = [
    ...(await askHooks(interview)),
    ...(await askRenewalJob(interview)),
    ...(answers.method === "redirector" ? [await askRedirectorUnit(interview, server?.program)] : []),
    ...linkManual(),
  ];
  const contact = issuer.changes["request.account.email"] ?? settings.issuers[0].email;
  const alertsTo = await askAlerts(interview, typeof contact === "string" ? contact : undefined);

  runtime.signal.throwIfAborted();
  const before = await readSnapshot(stateDir);
  const { done, thumbprint, written } = await withStore(options, runtime, async (store) => {
    const configured = await configure(options, store, changes, issuer.eabKey);
    if (alertsTo) steps.push(() => writeAlerts(store, alertsTo));
    // The steps are short and ignore the signal, so that an interruption leaves none half done.
    for (const step of steps) {
      try {
        configured.done.push(await step());
      } catch (error) {
        runtime.report({ type: "error", error: asError(error) });
      }
    }
    return configured;
  });
  say(done.join("\n"));
  if (alertsTo) say(`To see that mail reaches you: ${commandFor(options, "test-alert")}`);

  const { targets } = await readSnapshot(stateDir);
  for (const warning of caChangeWarnings(before.targets, targets)) runtime.report({ type: "warning", ...warning });
  const proof = await guideToProof({ ...interview, answers, settings: written.challenge, thumbprint, targets }, say);
  if (!isRoot()) say('Reloading a service takes root: see "Without root" in docs/getting-started.md.');
  if (server?.root && answers.webroot?.startsWith(server.root)) {
    say(`Challenges go into ${server.root}.\nFor a site with another root, give want --webroot DIR.`);
  }
  say(...conclusion(options, proof, targets));
}

/** Tests the method. If that fails it says what the web server needs, and offers to test once more. */
async function guideToProof(trial: Trial, say: QuickstartOptions["say"]): Promise<Proof> {
  const { answers, settings, thumbprint, prompter, runtime } = trial;
  const server = await findWebServer(runtime.signal);
  const proof = await prove(trial, server);
  // Other front ends need the lines of a stateless set-up, whatever this one does.
  if (proof.status === "passed" && answers.method !== "stateless") return proof;

  const isUnserved = answers.method === "keep" && proof.status === "failed" && firstType(settings) === "http-01";
  const [webroot] = settings.webrootPaths;
  const steps = stepsForMethod(isUnserved ? { method: "webroot", webroot } : answers, server, thumbprint);
  say(...steps);
  if (proof.status !== "failed" || steps.length === 0) return proof;
  const message = "Do that in another terminal, or answer no and do it later. Test it now?";
  const again = await prompter.confirm({ id: "acmake-quickstart-test-again", message, initial: true });
  return again ? prove(trial, await findWebServer(runtime.signal)) : proof;
}

function conclusion(options: QuickstartOptions, proof: Proof, targets: Target[]): string[] {
  const names = proof.status === "untested" ? [] : proof.names;
  const wanted = new Set(targets.flatMap((target) => target.names));
  const name = names.find((each) => !wanted.has(each)) ?? (targets.length === 0 ? "example.com" : undefined);
  const command = (...words: string[]): string => `    ${commandFor(options, ...words)}`;
  const forTargets = targets.length > 0 ? ["To test the targets that you have:", command("check")] : [];
  const forNames = names.length > 0 ? ` for ${abridge(names)}` : "";
  if (proof.status === "passed") {
    const done = `Done: a test challenge got through${forNames}.`;
    return [...(name ? [`${done} To get a certificate:`, command("want", name)] : [done]), ...forTargets];
  }
  const describe = ({ message, details, hint }: AcmakeError): string =>
    [`Not done yet: a test challenge failed${forNames}.`, message, ...details, ...(hint ? [`hint: ${hint}`] : [])].join(
      "\n  ",
    );
  const forName = name
    ? ["Once it is in place, test it and get a certificate:", `${command("check", name)}\n${command("want", name)}`]
    : [];
  return [
    proof.status === "failed" ? describe(proof.error) : `Not done yet: the method is untested, as ${proof.reason}.`,
    ...forName,
    ...forTargets,
  ];
}

async function configure(
  { login, runtime }: QuickstartOptions,
  store: Store,
  changes: Changes,
  eabKey: IssuerAnswers["eabKey"],
): Promise<{ done: string[]; thumbprint: string; written: Settings }> {
  // Read again under the lock: the questions may have taken a while.
  const original = readBytes(store.path(CONF), CONF);
  const edited = setKeys(CONF, original, changes);
  const { settings } = await parseDefaults({ ...readDefaultsFiles(store.root), target: decodeText(edited) });
  const [issuer] = settings.issuers;
  const destination = edited === original ? undefined : behindLinks(store, CONF);

  if (eabKey) await store.write(eabKey.path, eabKey.text, 0o600);
  const thumbprint = await login(store, issuer).catch(async (error) => {
    if (eabKey) await store.remove(eabKey.path);
    throw runtime.signal.aborted ? error : asError(error, issuer.provider);
  });
  if (destination) await store.write(destination, edited);
  const conf = `${destination ? "Wrote" : "Kept"} ${store.path(CONF)}`;
  return { done: [`The account at ${issuer.provider} is ready`, conf], thumbprint, written: settings };
}

/** Checked first, so that nobody answers every question only to be told that nothing can be written. */
function requireWritable(stateDir: string): void {
  try {
    accessSync(nearestExisting(stateDir), constants.W_OK | constants.X_OK);
  } catch (cause) {
    const hint = "run as root, or give --state a directory that you can write to";
    throw new AcmakeError("system", "this user cannot write to the state directory", {
      subject: stateDir,
      hint,
      cause,
    });
  }
}
