// The clients that can be imported from, and where each keeps its state.
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { followLinks } from "../base/confinement.ts";
import { AcmakeError } from "../base/error.ts";
import { readAcmeSh } from "./acme-sh.ts";
import { CERTBOT_HOME, readCertbot } from "./certbot.ts";
import { dehydratedHome, readDehydrated } from "./dehydrated.ts";
import type { Found, Source } from "./found.ts";
import { readLego } from "./lego.ts";
import { isAmong } from "./outside.ts";

const CLIENTS: Record<string, { read(source: Source): Found; usual(): string }> = {
  certbot: { read: readCertbot, usual: () => CERTBOT_HOME },
  dehydrated: { read: readDehydrated, usual: dehydratedHome },
  "acme.sh": { read: readAcmeSh, usual: () => join(homedir(), ".acme.sh") },
  lego: { read: readLego, usual: () => [".lego.yml", ".lego.yaml"].find(existsSync) ?? ".lego" },
};

/** Only reads, so that a wrong path is refused before the state directory is made or locked. */
export function readClient(
  client: string,
  given: string | undefined,
  stateDir: string,
  source: Omit<Source, "directory">,
): Found {
  const reader = CLIENTS[client];
  if (!reader) throw new AcmakeError("usage", `cannot import from ${client}`);
  const directory = resolve(given ?? reader.usual());
  const refuse = (message: string): AcmakeError =>
    new AcmakeError("bad-input", message, { subject: directory, hint: `name ${client}'s directory after the command` });
  if (!existsSync(directory)) throw refuse("no such directory");
  const found = reader.read({ ...source, directory });
  if (found.accounts.length + found.lineages.length === 0) {
    throw refuse(`found no account or certificate of ${client} that could be imported`);
  }
  const homes = [directory, ...found.homes];
  if (homes.some((home) => followLinks(home) === followLinks(stateDir))) {
    const hint = "give --state another directory";
    throw new AcmakeError("bad-input", `is ${client}'s own directory, which must not change`, {
      subject: stateDir,
      hint,
    });
  }
  if (isAmong(stateDir, homes)) {
    const message = `is among ${client}'s files, and goes if they are purged`;
    source.report({ type: "warning", subject: stateDir, message, hint: "move it out of there before that" });
  }
  return { ...found, homes };
}
