import { isSea } from "node:sea";

/** The absolute words that start this acmake, whatever PATH holds. */
export function ownCommand(): string[] {
  return isSea() ? [process.execPath] : [process.execPath, ...process.argv.slice(1, 2)];
}
