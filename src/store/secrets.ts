// The files in conf/.secrets/, which hold the DNS credentials that imports bring.
import { extname } from "node:path";
import { remember } from "../base/collections.ts";
import { readBytes, unlessUnreadable } from "../base/read.ts";
import { SECRETS } from "./permissions.ts";
import type { Store } from "./store.ts";

export type Secret = {
  /** The file's name, unless that is taken. It says nothing of the contents, since targets are public. */
  name: string;
  text: string;
  /** For a program that wants a directory: `name` is then that, and this the file in it. */
  inside?: string;
};

/** Gives the path of a file that holds the secret. */
export type SaveSecret = (secret: Secret) => Promise<string>;

/** Equal secrets share a file, so that a token is changed in one place. No file is ever replaced. */
export function secretSaver(store: Store): SaveSecret {
  const texts = new Map<string, string | undefined>();
  const textAt = (file: string): string | undefined =>
    remember(texts, file, () => unlessUnreadable(() => readBytes(store.path(file))?.toString()));

  return async ({ name, text, inside }) => {
    const extension = extname(name);
    const stem = `${SECRETS}/${name.slice(0, name.length - extension.length)}`;
    for (let number = 1; ; number++) {
      const path = `${stem}${number > 1 ? `-${number}` : ""}${extension}`;
      const file = inside ? `${path}/${inside}` : path;
      if (!texts.has(file) && !store.exists(path)) {
        await (inside ? store.writeDirectory(path, { [inside]: text }) : store.write(path, text));
        texts.set(file, text);
      }
      if (textAt(file) === text) return path;
    }
  };
}
