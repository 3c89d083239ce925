import type { Command } from "./command.ts";
import { didYouMean, usageError } from "./flags.ts";

type Loader = () => Promise<{ default: Command }>;

/** Every command, in the order and under the headings that help gives them. A run evaluates only its own. */
export const COMMAND_GROUPS: Record<string, Record<string, Loader>> = {
  Certificates: {
    want: () => import("./commands/want.ts"),
    unwant: () => import("./commands/unwant.ts"),
    reconcile: () => import("./commands/reconcile.ts"),
    daemon: () => import("./commands/daemon.ts"),
    revoke: () => import("./commands/revoke.ts"),
    cull: () => import("./commands/cull.ts"),
  },
  Inspection: {
    status: () => import("./commands/status.ts"),
    plan: () => import("./commands/plan.ts"),
    check: () => import("./commands/check.ts"),
    "test-notify": () => import("./commands/test-notify.ts"),
  },
  "Set-up": {
    quickstart: () => import("./commands/quickstart.ts"),
    redirector: () => import("./commands/redirector.ts"),
    completion: () => import("./commands/completion.ts"),
    help: () => import("./commands/help.ts"),
  },
  Accounts: {
    account: () => import("./commands/account.ts"),
    "account-thumbprint": () => import("./commands/account-thumbprint.ts"),
    "account-url": () => import("./commands/account-url.ts"),
  },
  Imports: {
    import: () => import("./commands/import.ts"),
    "import-le": () => import("./commands/import-le.ts"),
    "import-key": () => import("./commands/import-key.ts"),
    "import-pem-account": () => import("./commands/import-pem-account.ts"),
    "import-jwk-account": () => import("./commands/import-jwk-account.ts"),
  },
};

const LOADERS = new Map(Object.values(COMMAND_GROUPS).flatMap((group) => Object.entries(group)));

export const COMMAND_NAMES: string[] = [...LOADERS.keys()];

export async function loadCommand(name: string): Promise<Command> {
  const load = LOADERS.get(name);
  if (!load) throw usageError(`unknown command "${name}"`, didYouMean(name, COMMAND_NAMES));
  return (await load()).default;
}

export async function loadCommands(): Promise<Map<string, Command>> {
  const commands = new Map<string, Command>();
  for (const name of COMMAND_NAMES) commands.set(name, await loadCommand(name));
  return commands;
}
