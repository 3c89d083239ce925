import { type FSWatcher, watch } from "node:fs";
import { join } from "node:path";
import { asError } from "../base/error.ts";
import { type Report, warn } from "../base/events.ts";
import { isAbsent } from "../base/read.ts";

const WATCHED = ["desired", "conf"];

/** Calls `changed` when something in desired/ or conf/ changes, or either is replaced. Returns a function to stop. */
export function watchTargets(stateDir: string, changed: () => void, report: Report): () => void {
  const complain = (error: unknown, path: string): void => {
    const hint = "changes there are noticed within the hour, or at once after SIGHUP";
    if (!isAbsent(error)) warn(report, asError(error, path).with({ hint }));
  };
  const open = (path: string, matters: (name: string | null) => boolean): FSWatcher[] => {
    try {
      const watcher = watch(path, (_, name) => matters(name) && changed());
      return [watcher.on("error", (error) => complain(error, path))];
    } catch (error) {
      complain(error, path);
      return [];
    }
  };
  const watchers = [
    ...open(stateDir, (name) => WATCHED.includes(name ?? "")),
    ...WATCHED.flatMap((directory) => open(join(stateDir, directory), () => true)),
  ];
  return () => {
    for (const watcher of watchers) watcher.close();
  };
}
