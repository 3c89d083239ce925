// The questions for provider: acme.sh. It has some 200 services, so a search comes before the list.
import { dirname } from "node:path";
import type { Prompter } from "../base/prompt.ts";
import { unlessUnreadable } from "../base/read.ts";
import { findInstallation, INSTALL, type Installation, isInUsualPlace } from "../challenge/dns/acme-sh/find.ts";
import {
  allServices,
  findService,
  labelOf,
  matchesFor,
  unknownService,
  usageOf,
} from "../challenge/dns/acme-sh/services.ts";
import { toServiceName } from "../target/dns-schema.ts";
import { CHECKS } from "./checks.ts";
import { unanswered } from "./interview.ts";

type Settings = Partial<Record<"home" | "service" | "env-file", string | undefined>>;

export async function askAcmeSh(prompter: Prompter, current: Settings): Promise<Settings> {
  const home = await askHome(prompter, current.home);
  const installation = findInstallation(home);
  const service = findService(installation, await askService(prompter, installation, current.service));
  const initial = service.name === current.service ? current["env-file"] : undefined;
  const file = await prompter.text({
    id: "acmake-quickstart-dns-env-file",
    message: ["The file with its variables, as NAME='value' lines (optional):", ...usageOf(service)].join("\n"),
    initial,
    validate: (answer) => (answer ? CHECKS.file(answer) : undefined),
  });
  return { home, service: service.name, "env-file": (file ?? initial) || undefined };
}

/** Undefined if every run will find it anyway. */
async function askHome(prompter: Prompter, current: string | undefined): Promise<string | undefined> {
  const at = (home?: string): Installation | undefined => unlessUnreadable(() => findInstallation(home));
  const found = at();
  const directory = found && dirname(found.program);
  const validate = (answer: string): string | undefined =>
    (answer ? CHECKS.path(answer) : undefined) ?? (at(answer || undefined) ? undefined : `not found; ${INSTALL}`);
  const initial = current ?? directory;
  const message = `The directory that holds acme.sh${found ? "" : " (leave it empty once you have installed it)"}:`;
  const home = (await prompter.text({ id: "acmake-quickstart-dns-home", message, initial, validate })) ?? initial;
  if (home && home !== directory) return home;
  const installation = findInstallation(undefined);
  return isInUsualPlace(installation) && !current ? undefined : dirname(installation.program);
}

async function askService(prompter: Prompter, installation: Installation, initial?: string): Promise<string> {
  const id = "acmake-quickstart-dns-service";
  const services = allServices(installation);
  const offered = (answer: string): typeof services =>
    answer ? matchesFor(toServiceName(answer), services) : services;
  const answer = await prompter.text({
    id,
    message: `The name of your DNS host, or nothing for a list of all ${services.length}:`,
    initial,
    validate: (answer) =>
      offered(answer).length > 0 ? undefined : "acme.sh has no service like that; try another name",
  });
  const wanted = toServiceName(answer ?? initial ?? unanswered(id));
  if (installation.scripts.has(wanted)) return wanted;
  const choices = offered(wanted).map((service) => ({ value: service.name, label: labelOf(service) }));
  const chosen = await prompter.select({ id: `${id}-choice`, message: "Which of acme.sh's services is it?", choices });
  if (chosen) return chosen;
  if (!wanted) unanswered(id);
  throw unknownService(installation, wanted, id);
}
