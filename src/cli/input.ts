import { createReadStream } from "node:fs";
import { buffer } from "node:stream/consumers";
import { AcmakeError, asError } from "../base/error.ts";
import { isAbsent, MIB } from "../base/read.ts";
import { decodeText } from "../base/text.ts";

const LIMIT = 4 * MIB;

/** The text of a file that was named on the command line. It may be a pipe, which keeps a secret off the disk. */
export async function readInput(file: string): Promise<string> {
  const bytes = await buffer(createReadStream(file, { end: LIMIT })).catch((error: unknown) => {
    if (!isAbsent(error)) throw asError(error, file);
    throw new AcmakeError("bad-input", "no such file", { subject: file, hint: "check the path" });
  });
  if (bytes.length <= LIMIT) return decodeText(bytes);
  throw new AcmakeError("limit", "larger than the limit of 4 MiB", {
    subject: file,
    hint: "check the path, or split it",
  });
}
