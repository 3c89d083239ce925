// Reading other programs' files. One that is closed to this user tells nothing, and is no fault of ours.
import { readDirectory, readText } from "../base/read.ts";

export function peek(path: string): string {
  try {
    return readText(path) ?? "";
  } catch {
    return "";
  }
}

export function namesIn(dir: string): string[] {
  try {
    return readDirectory(dir).map(({ name }) => name);
  } catch {
    return [];
  }
}
