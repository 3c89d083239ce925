import { basename } from "node:path";
import { remember } from "../base/collections.ts";
import { AcmakeError } from "../base/error.ts";
import { nearest } from "../base/text.ts";
import { toName } from "../pki/names.ts";
import type { Snapshot } from "../store/snapshot.ts";
import { linkName } from "../target/target.ts";
import { claimLinks } from "./claims.ts";

/** The files of the targets that `words` name: each a target's file or path, a hostname, or a link in live/. */
export function selectTargets({ targets, invalid }: Snapshot, words: string[]): Set<string> {
  const files = new Set([...targets, ...invalid].map(({ file }) => file));
  const byName = new Map<string, string[]>();
  const add = (name: string, file: string): number => remember(byName, name, () => []).push(file);
  for (const { target, ceded } of claimLinks(targets)) {
    for (const name of target.names) {
      const link = linkName(name, target.label);
      if (!ceded.has(link)) for (const word of new Set([name, link])) add(word, target.file);
    }
  }
  for (const { file, names } of invalid) for (const name of names) add(name, file);

  return new Set(
    words.flatMap((word) => {
      const file = `desired/${basename(word)}`;
      if (word.includes("/") && files.has(file)) return [file];
      // A file is often named for its first hostname, and then the word means both.
      const found = [...(files.has(file) ? [file] : []), ...(byName.get(toName(word) ?? word) ?? [])];
      if (found.length > 0) return found;
      const guess = nearest(basename(word), [...[...files].map((known) => basename(known)), ...byName.keys()]);
      throw new AcmakeError("bad-input", "no target has this file name or hostname", {
        subject: word,
        hint: guess ? `did you mean ${guess}?` : "see the targets with: acmake status; add one with: acmake want NAME",
      });
    }),
  );
}
