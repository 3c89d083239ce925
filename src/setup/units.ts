// Provides acmake's systemd units: the Debian package's where they fit, else the same with another command in /etc.
import { existsSync, statSync } from "node:fs";
import renewal from "../../packaging/systemd/acmake.service";
import redirector from "../../packaging/systemd/acmake-redirector.service";
import { unitCommand } from "./command-line.ts";
import { installFile, mayWrite, readOrEmpty, runTool } from "./host.ts";
import { UNIT_DIR } from "./schedulers.ts";

export const REDIRECTOR = "acmake-redirector.service";

const PACKAGE_DIR = "/usr/lib/systemd/system";

interface Unit {
  name: string;
  text: string;
}

/** A service, then the timer that starts it if there is one. */
type Units = [Unit, ...Unit[]];

export function renewalUnits(name: string, command: string[], minute: number): Units {
  const timer = `[Unit]
Description=Obtain and renew TLS certificates, hourly

[Timer]
OnCalendar=*-*-* *:${String(minute).padStart(2, "0")}:00
Persistent=true

[Install]
WantedBy=timers.target
`;
  return [
    { name: `${name}.service`, text: withCommand(renewal, command) },
    { name: `${name}.timer`, text: timer },
  ];
}

export function redirectorUnits(command: string[]): Units {
  return [{ name: REDIRECTOR, text: withCommand(redirector, command) }];
}

function withCommand(text: string, command: string[]): string {
  return text.replace(/^ExecStart=.*/m, () => `ExecStart=${unitCommand(command)}`);
}

/** Whether systemd takes these names from the package, as nothing in /etc hides them. */
function isPackaged(units: Units): boolean {
  return existsSync(`${PACKAGE_DIR}/${units[0].name}`) && !units.some(({ name }) => existsSync(`${UNIT_DIR}/${name}`));
}

/** As systemctl mask leaves it: a link to /dev/null. */
export function isMasked(name: string): boolean {
  return statSync(`${UNIT_DIR}/${name}`, { throwIfNoEntry: false })?.isCharacterDevice() === true;
}

/** `marker` is the comment by which quickstart knows a unit as its own. */
export function canProvide(units: Units, marker: string): boolean {
  const [service] = units;
  if (isPackaged(units)) return readOrEmpty(`${PACKAGE_DIR}/${service.name}`) === service.text;
  return units.every(({ name }) => mayWrite(`${UNIT_DIR}/${name}`, marker));
}

/** Writes the units unless the package has them, and returns their directory. */
export async function provide(units: Units, marker: string): Promise<string> {
  if (isPackaged(units)) return PACKAGE_DIR;
  for (const { name, text } of units) {
    // Only the package is sure to have the manual page, and `systemd-analyze verify` fails without it.
    await installFile(`${UNIT_DIR}/${name}`, `${marker}\n${text.replace(/^Documentation=.*\n/m, "")}`);
  }
  await runTool("systemctl", ["daemon-reload"]);
  return UNIT_DIR;
}
