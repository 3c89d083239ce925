// The files outside the state directory that an imported target has acmake run, write or read.
import { existsSync } from "node:fs";
import { unique } from "../base/collections.ts";
import { followLinks } from "../base/confinement.ts";
import type { Report } from "../base/events.ts";
import { isWithin } from "../base/unit.ts";
import type { Changes } from "../target/edit.ts";
import { challengesOf, type Target } from "../target/target.ts";

const WEBROOTS = "request.challenge.webroot-paths";
const SCRIPTS = ["request.challenge.dns.command", "request.challenge.dns.cleanup-command"];

/** Whether `path` is in one of a client's directories, or leads there. It need not exist. */
export function isAmong(path: string, homes: string[]): boolean {
  return homes.some((home) => isWithin(path, home) || isWithin(followLinks(path), followLinks(home)));
}

const pathsAt = (keys: Changes, key: string): string[] => [keys[key] ?? []].flat().map(String);

/** The web roots and scripts that are not on this machine, each with the key that names it. */
export function missingFiles(keys: Changes): { key: string; path: string }[] {
  return [WEBROOTS, ...SCRIPTS].flatMap((key) =>
    pathsAt(keys, key)
      // Clients make these two directories when they need them, and may remove them afterwards.
      .map((path) => ({ key, path: path.replace(/\/\.well-known\/acme-challenge\/*$/, "") || "/" }))
      .filter(({ path }) => !existsSync(path)),
  );
}

export function reportOutsideFiles(target: Target, keys: Changes, homes: string[], report: Report): void {
  const { file: subject, install, csr } = target;
  const tell = (message: string, hint: string): void => report({ type: "notice", subject, message, hint });
  for (const { key, path } of missingFiles(keys)) {
    const message = `${path} does not exist, so its renewal may fail`;
    report({ type: "warning", subject, message, hint: `restore it, or correct ${key}; then run: acmake check` });
  }
  const scripts = unique(SCRIPTS.flatMap((key) => pathsAt(keys, key)));
  if (scripts.length > 0) {
    tell(`acmake will run ${scripts[0]} to publish DNS records`, "make sure that no other user can change the script");
  }
  for (const script of scripts.filter((path) => isAmong(path, homes))) {
    const hint = "before that, move it and what it reads, and correct request.challenge";
    tell(`${script} is among the other client's files, and goes if they are purged`, hint);
  }
  for (const { dns } of challengesOf(target)) {
    if (dns.provider === "manual") {
      const message = "its DNS records are published by hand, so each renewal needs you";
      report({
        type: "warning",
        subject,
        message,
        hint: "for renewals from a timer, choose a provider in docs/dns.md",
      });
    }
    if (dns.provider === "acme.sh" && dns.home) {
      const hint = `keep it: turn it off with --uninstall-cronjob, as --uninstall deletes it; or install one for the whole machine, and correct request.challenge.dns.home; then run: acmake check`;
      tell(`acmake will publish DNS records with the acme.sh in ${dns.home}`, hint);
    } else if (dns.provider === "acme.sh" || dns.provider === "lexicon") {
      tell(`acmake will publish DNS records with ${dns.provider}`, "keep it installed");
    }
  }
  if (install.length > 0) {
    const paths = install.map(({ path }) => path).join(", ");
    tell(`acmake will keep these copies up to date: ${paths}`, "the servers that read them need a reload hook");
  }
  if (csr) tell(`acmake will order with ${csr.path}`, "keep that file, or move it and change request.csr");
}
