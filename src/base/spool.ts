import { closeSync, fstatSync, ftruncateSync, openSync, readSync, unlinkSync, writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { asError } from "./error.ts";
import { MIB } from "./read.ts";
import { temporaryName } from "./write.ts";

/**
 * A nameless file that stands in for a child's pipe. Node's pipes are really sockets, on which a script's
 * `>/dev/stderr` and `</dev/stdin` fail, and closing one would kill a daemon that the child left running.
 */
export class Spool {
  readonly fd: number;
  readonly #keep: number;
  #earlier: Buffer = Buffer.alloc(0);

  /** With `contents` it is for the child to read; without, to write. */
  constructor(keep: number, contents?: string) {
    this.#keep = keep;
    try {
      this.fd = openNameless(tmpdir(), contents);
    } catch (error) {
      try {
        this.fd = openNameless("/dev/shm", contents);
      } catch {
        throw asError(error, tmpdir()).with({ hint: "set TMPDIR to a directory that is writable and has room" });
      }
    }
  }

  tail(): Buffer {
    const { size } = fstatSync(this.fd);
    const end = Buffer.alloc(Math.min(size, this.#keep));
    const length = readSync(this.fd, end, 0, end.length, size - end.length);
    return Buffer.concat([this.#earlier, end.subarray(0, length)]).subarray(-this.#keep);
  }

  /** Keeps a flood from filling the disk. */
  trim(): void {
    if (fstatSync(this.fd).size < this.#keep + 8 * MIB) return;
    this.#earlier = this.tail();
    ftruncateSync(this.fd);
  }

  close(): void {
    closeSync(this.fd);
  }
}

function openNameless(directory: string, contents: string | undefined): number {
  const path = join(directory, temporaryName());
  const fd = openSync(path, contents === undefined ? "ax+" : "wx+", 0o600);
  try {
    unlinkSync(path);
    // Even an empty spool writes a byte, so that a full disk shows here and not in the child.
    const bytes = Buffer.from(contents || "\n");
    for (let at = 0; at < bytes.length; ) at += writeSync(fd, bytes, at, bytes.length - at, at);
    if (!contents) ftruncateSync(fd);
    return fd;
  } catch (error) {
    closeSync(fd);
    throw error;
  }
}
