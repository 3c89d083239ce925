import { existsSync } from "node:fs";
import { isRoot } from "../base/users.ts";
import { STANDARD_WEBROOT } from "../target/target.ts";
import { shellWord, unitCommand } from "./command-line.ts";
import { peek } from "./peek.ts";
import { findRedirector } from "./schedule.ts";
import { ownCommand } from "./self.ts";
import { type Interview, installFile, runTool, type Step } from "./step.ts";
import { hasSystemd, UNIT_DIR } from "./systemd.ts";

const NAME = "acmake-redirector.service";
const PATH = `${UNIT_DIR}/${NAME}`;
const MARKER = "# Written by acmake quickstart.";

/** `holder` is the program that has port 80 now, if any. */
export async function askRedirectorUnit({ prompter }: Interview, holder: string | undefined): Promise<Step> {
  const isOurs = !existsSync(PATH) || peek(PATH).includes(MARKER);
  const existing = findRedirector();
  if (existing && !(existing.missing && existing.file === PATH && isOurs)) {
    return async () => `Kept the redirector in ${existing.file}`;
  }
  const command = [...ownCommand(), "redirector", "--service.uid=daemon", `--path=${STANDARD_WEBROOT}`];
  const id = "acmetool-quickstart-install-redirector-systemd";
  const message = "Install the redirector as a systemd service?";
  if (!isRoot() || !hasSystemd() || !isOurs || !(await prompter.confirm({ id, message, initial: true }))) {
    return async () => `Have root start the redirector at boot:\n    ${command.map(shellWord).join(" ")}`;
  }
  const unit = `${MARKER}
[Unit]
Description=Answer ACME challenges and redirect HTTP to HTTPS
After=network.target

[Service]
Type=notify
# systemd-notify speaks for the redirector.
NotifyAccess=all
ExecStart=${unitCommand(command)}
Restart=on-failure
RestartSec=5
NoNewPrivileges=yes
PrivateDevices=yes
ProtectSystem=full

[Install]
WantedBy=multi-user.target
`;
  return async () => {
    await installFile(PATH, unit);
    await runTool("systemctl", ["daemon-reload"]);
    // Enabled now, it would race the web server for the port at the next boot.
    if (holder) return `Installed ${PATH}. Once ${holder} has left port 80:\n    systemctl enable --now ${NAME}`;
    await runTool("systemctl", ["enable", "--now", NAME]);
    return `Installed and started ${PATH}`;
  };
}
