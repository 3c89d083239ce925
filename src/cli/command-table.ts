import type { Command } from "./command.ts";

/** Every command, in the order and under the headings that help gives them. */
export const COMMAND_GROUPS: Record<string, string[]> = {
  Certificates: ["want", "unwant", "reconcile", "daemon", "revoke", "cull"],
  Inspection: ["status", "plan", "check", "test-notify"],
  "Set-up": ["quickstart", "redirector", "completion", "help"],
  Accounts: ["account", "account-thumbprint", "account-url"],
  Imports: ["import", "import-le", "import-key", "import-pem-account", "import-jwk-account"],
};

export const COMMAND_NAMES: string[] = Object.values(COMMAND_GROUPS).flat();

export async function loadCommand(name: string): Promise<Command> {
  const module: { default: Command } = await import(`./commands/${name}.ts`);
  return module.default;
}

export async function loadCommands(): Promise<Map<string, Command>> {
  const commands = new Map<string, Command>();
  for (const name of COMMAND_NAMES) {
    const command = await loadCommand(name).catch(() => undefined);
    if (command) commands.set(name, command);
  }
  return commands;
}
