// The wizard: every question first, then the account, then the files. A failure to register changes no setting.
import { accessSync, constants } from "node:fs";
import { AcmakeError, asError } from "../base/error.ts";
import { nearestExisting, readBytes } from "../base/read.ts";
import { decodeText } from "../base/text.ts";
import { behindLinks } from "../store/desired.ts";
import { type Store, withStore } from "../store/store.ts";
import { type Changes, setKeys } from "../target/edit.ts";
import { readDefaultsFiles } from "../target/files.ts";
import { valueAt } from "../target/inherit.ts";
import { parseDefaults } from "../target/parse.ts";
import type { Issuer } from "../target/target.ts";
import { askAlerts, writeAlerts } from "./ask-alerts.ts";
import { askIssuer, askKey, askMethod, type IssuerAnswers } from "./ask-settings.ts";
import { shellWord } from "./command-line.ts";
import { askHooks } from "./hooks.ts";
import type { Interview } from "./interview.ts";
import { stepsForAdmin } from "./next-steps.ts";
import { askRedirectorUnit, askRenewalJob, locationFlags } from "./services.ts";

const CONF = "conf/target";

interface QuickstartOptions extends Interview {
  lockTimeout: number;
  /** Finds or registers an account, and gives its thumbprint. */
  login(store: Store, issuer: Issuer): Promise<string>;
}

interface Summary {
  done: string[];
  /** Paragraphs on what is left to do. */
  nextSteps: string[];
}

export async function quickstart(options: QuickstartOptions): Promise<Summary> {
  const { stateDir, runtime } = options;
  requireWritable(stateDir);
  const { defaults, settings, warnings } = await parseDefaults(readDefaultsFiles(stateDir));
  for (const warning of warnings) runtime.report({ type: "warning", ...warning });

  const hasProvider = Boolean(valueAt(defaults.values, "request.provider"));
  const issuer = await askIssuer(options, settings.issuers[0], hasProvider);
  const method = await askMethod(options, settings.challenge);
  const changes = { ...issuer.changes, ...method.changes, ...(await askKey(options.expert, settings.key)) };
  const steps = [
    ...(await askHooks(options)),
    ...(await askRenewalJob(options)),
    ...(method.method === "redirector" ? [await askRedirectorUnit(options, method.holder)] : []),
  ];
  const contact = issuer.changes["request.account.email"] ?? settings.issuers[0].email;
  const alertsTo = await askAlerts(options, typeof contact === "string" ? contact : undefined);

  runtime.signal.throwIfAborted();
  return withStore(options, runtime, async (store) => {
    const { done, thumbprint } = await configure(options, store, changes, issuer.eabKey);
    if (alertsTo) steps.push(() => writeAlerts(store, alertsTo));
    // The steps are short and ignore the signal, so that an interruption leaves none half done.
    for (const step of steps) {
      try {
        done.push(await step());
      } catch (error) {
        runtime.report({ type: "error", error: asError(error) });
      }
    }
    const command = (...words: string[]): string =>
      `    ${["acmake", ...locationFlags(options), ...words].map(shellWord).join(" ")}`;
    return {
      done,
      nextSteps: [
        ...stepsForAdmin(method, thumbprint),
        ...(alertsTo ? ["To see that mail reaches you:", command("test-alert")] : []),
        "To get a certificate:",
        command("want", "example.com", "www.example.com"),
      ],
    };
  });
}

async function configure(
  { login, runtime }: QuickstartOptions,
  store: Store,
  changes: Changes,
  eabKey: IssuerAnswers["eabKey"],
): Promise<{ done: string[]; thumbprint: string }> {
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
  return { done: [`The account at ${issuer.provider} is ready`, conf], thumbprint };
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
