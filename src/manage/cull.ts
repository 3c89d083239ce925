import { readlinkSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { settleEach } from "../base/concurrency.ts";
import { asError, errno } from "../base/error.ts";
import type { Report, Runtime } from "../base/events.ts";
import { readDirectory } from "../base/read.ts";
import { type Culling, planCull } from "../plan/cull.ts";
import { forgetNotifications } from "../run/notify.ts";
import { forgetImports, isId, readKey } from "../store/keys.ts";
import type { Snapshot } from "../store/snapshot.ts";
import type { Store } from "../store/store.ts";

/** What `cull` would remove. It only reads. */
export function findSpent(root: string, snapshot: Snapshot, retired: boolean, { now, report }: Runtime): Culling {
  const ofUnreadable = new Set([...snapshot.unreadable].map((id) => linkedKey(root, id)));
  const keys = storedKeys(root, report).filter((id) => isId(id) && !ofUnreadable.has(id));
  const culling = planCull(snapshot, { now: now(), retired, keys });
  for (const warning of culling.warnings) report({ type: "warning", ...warning });

  /** A key that does not parse may yet be recovered, and other files beside it are not ours. */
  function isPlainKey(id: string): boolean {
    try {
      readKey(root, id);
      return readDirectory(join(root, "keys", id)).every(({ name }) => name === "privkey");
    } catch (error) {
      const { subject, message } = asError(error, `keys/${id}`);
      report({ type: "warning", subject, message: `kept: ${message}`, hint: "restore it, or remove it yourself" });
      return false;
    }
  }
  return { ...culling, keys: culling.keys.filter(isPlainKey) };
}

/** A user who may not see the keys can still ask what else would go. */
function storedKeys(root: string, report: Report): string[] {
  try {
    return readDirectory(join(root, "keys")).map(({ name }) => name);
  } catch (error) {
    if (errno(error) !== "EACCES") throw error;
    report({ type: "warning", subject: "keys", message: "closed to this user, so left out", hint: "run as root" });
    return [];
  }
}

function linkedKey(root: string, id: string): string | undefined {
  try {
    return basename(dirname(readlinkSync(join(root, "certs", id, "privkey"))));
  } catch {
    return undefined;
  }
}

/** Each kind goes before what it leads to, so that an interruption leaves no link dangling. */
export async function cull(store: Store, { links, certificates, keys }: Culling, { signal }: Runtime): Promise<void> {
  const remove = async (path: string): Promise<void> => {
    signal.throwIfAborted();
    await store.remove(path);
  };
  const stages = [
    // What the shipped hooks made. HAProxy does not start with a dangling link among its certificates.
    links.flatMap((link) => [`haproxy/${link}`, `.pkcs12/${link}.p12`]).filter((path) => store.exists(path)),
    links.map((link) => `live/${link}`),
    certificates.map((id) => `certs/${id}`),
    keys.map((id) => `keys/${id}`),
  ];
  await forgetNotifications(store, links);
  for (const paths of stages) await settleEach(paths, 16, remove);
  await forgetImports(store, keys);
}
