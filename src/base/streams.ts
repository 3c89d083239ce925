// A child's standard streams.
//
// Node's own pipes will not do. They are really sockets, on which a script's `>/dev/stderr` and `</dev/stdin` fail, and
// closing one would kill a daemon that the child left running. A file will do for input, but `>/dev/stderr` empties it.
// So output goes through FIFOs, and through files only on a machine that cannot make those.
import type { ChildProcess } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { asError, errno } from "./error.ts";
import { MIB } from "./read.ts";
import { sleep } from "./time.ts";
import { temporaryName } from "./write.ts";

/** What was written to a stream. With nothing `omitted`, all of it is in `start`. */
export interface Excerpt {
  start: string;
  /** In bytes. */
  omitted: number;
  end: string;
}

export interface Streams {
  /** For `spawn`. */
  stdio: number[];
  /** For when the child has ended: its stdout and stderr, once its own children have closed them or after `patience`. */
  collect(patience: number): Promise<[Excerpt, Excerpt]>;
  close(): void;
}

/** The way from one of the child's streams to us. */
interface Channel {
  /** The child's end. */
  fd: number;
  /** Passes on what has come, without waiting. Returns whether more may come. */
  read(take: (bytes: Buffer) => void): boolean;
  /** Gives up our own copy of the child's end, which would hide that all others are closed. */
  release(): void;
  close(): void;
}

/** Streams are polled, as a read that waits would hold one of the few threads that write all our files. */
const LONGEST_PAUSE = 20;

/** Keeps `keep` bytes of each output stream, half from its start and half from its end. `path` is a value for PATH. */
export async function openStreams(input: string, keep: number, path: string): Promise<Streams> {
  const stdin = openNameless(input);
  let keeper: ChildProcess | undefined;
  const outputs: { channel: Channel; kept: Ends; open: boolean }[] = [];
  let timer: NodeJS.Timeout | undefined;

  const close = (): void => {
    clearTimeout(timer);
    fs.closeSync(stdin);
    for (const { channel } of outputs) channel.close();
    if (!outputs.some(({ open }) => open)) keeper?.kill();
    keeper?.stdin?.destroy();
    keeper?.unref();
  };
  const add = (channel: Channel): Ends => {
    const kept = new Ends(keep);
    outputs.push({ channel, kept, open: true });
    return kept;
  };
  /** Returns whether anything came. */
  const read = (): boolean => {
    let busy = false;
    for (const output of outputs) {
      output.open = output.channel.read((bytes) => {
        busy = true;
        output.kept.add(bytes);
      });
    }
    return busy;
  };
  const poll = (pause: number): void => {
    timer = setTimeout(() => {
      try {
        poll(read() ? 1 : Math.min(2 * pause, LONGEST_PAUSE));
      } catch {
        // `collect` reads again, and has a caller to throw to.
      }
    }, pause);
  };

  try {
    const fifos = (await makeFifos(tmpdir(), path)) ?? (await makeFifos(SPARE_DIRECTORY, path));
    keeper = fifos?.keeper;
    const stdout = add(fifos ? fifoChannel(fifos.stdout) : fileChannel());
    const stderr = add(fifos ? fifoChannel(fifos.stderr) : fileChannel());
    poll(1);
    return {
      stdio: [stdin, ...outputs.map(({ channel }) => channel.fd)],
      async collect(patience) {
        for (const { channel } of outputs) channel.release();
        const [deadline, never] = [performance.now() + patience, new AbortController().signal];
        for (read(); outputs.some(({ open }) => open) && performance.now() < deadline; read()) await sleep(5, never);
        return [stdout.excerpt(), stderr.excerpt()];
      },
      close,
    };
  } catch (error) {
    close();
    throw error;
  }
}

/** The first and the last bytes of a stream. */
class Ends {
  readonly #half: number;
  #bytes: Buffer = Buffer.alloc(0);
  #omitted = 0;

  constructor(keep: number) {
    this.#half = Math.ceil(keep / 2);
  }

  add(more: Buffer): void {
    const all = Buffer.concat([this.#bytes, more]);
    const fits = all.length <= 2 * this.#half;
    this.#bytes = fits ? all : Buffer.concat([all.subarray(0, this.#half), all.subarray(-this.#half)]);
    this.#omitted += all.length - this.#bytes.length;
  }

  excerpt(): Excerpt {
    const [bytes, omitted] = [this.#bytes, this.#omitted];
    const cut = omitted > 0 ? this.#half : bytes.length;
    return { start: bytes.toString("utf8", 0, cut), omitted, end: bytes.toString("utf8", cut) };
  }
}

/** For when the temporary directory is missing, read-only or full. */
export const SPARE_DIRECTORY = "/dev/shm";

/**
 * Node cannot make a FIFO, so a shell does. It also holds both open until its stdin closes, which is when we let go or
 * are killed. From then on it discards what comes, so that whatever still writes neither dies of SIGPIPE nor blocks.
 * Opening each for writing as well, for a moment, keeps the opening for reading from waiting.
 */
const KEEPER = `command -v cat >/dev/null && mkfifo -m 600 "$1" "$2" || exit
exec 5<>"$1" 6<>"$2" 3<"$1" 4<"$2" 5>&- 6>&-
echo ready
read -r nothing
rm -f "$1" "$2"
cat <&3 >/dev/null &
exec cat <&4 >/dev/null`;

interface Fifos {
  keeper: ChildProcess;
  stdout: string;
  stderr: string;
}

async function makeFifos(directory: string, path: string): Promise<Fifos | undefined> {
  const { spawn } = process.getBuiltinModule("node:child_process");
  const [stdout, stderr] = [resolve(directory, temporaryName()), resolve(directory, temporaryName())];
  try {
    const keeper = spawn("/bin/sh", ["-c", KEEPER, "acmake", stdout, stderr], {
      cwd: "/",
      env: { PATH: path },
      detached: true,
      stdio: ["pipe", "pipe", "ignore"],
    });
    await once(keeper, "spawn");
    for await (const _ of keeper.stdout) return { keeper, stdout, stderr };
  } catch {
    // There is no shell.
  }
  return undefined;
}

/** A pipe holds no more than this, even if the child has enlarged it, unless root has raised pipe-max-size. */
const LARGEST_PIPE = MIB;

let buffer: Buffer | undefined;

function readSome(fd: number, position: number | null): Buffer {
  buffer ??= Buffer.allocUnsafe(LARGEST_PIPE);
  return buffer.subarray(0, fs.readSync(fd, buffer, 0, buffer.length, position));
}

function fifoChannel(path: string): Channel {
  const ours = fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
  const fd = fs.openSync(path, fs.constants.O_WRONLY);
  fs.unlinkSync(path);
  // The child may become another user before it opens /dev/stderr. With its name gone, nobody else can reach it.
  fs.fchmodSync(fd, 0o622);
  let released = false;
  const release = (): void => {
    if (!released) fs.closeSync(fd);
    released = true;
  };
  return {
    fd,
    read(take) {
      try {
        // One read empties the pipe, and the second shows whether anyone still has it open.
        for (let reads = 0; reads < 2; reads++) {
          const bytes = readSome(ours, null);
          if (bytes.length === 0) return false;
          take(bytes);
        }
      } catch (error) {
        if (errno(error) !== "EAGAIN") throw error;
      }
      return true;
    },
    release,
    close() {
      release();
      fs.closeSync(ours);
    },
  };
}

/** A file is emptied at this size, to keep a flood from filling the disk. What is written at that instant is lost. */
const LARGEST_FILE = 8 * MIB;

function fileChannel(): Channel {
  const fd = openNameless();
  let position = 0;
  return {
    fd,
    read(take) {
      const { size } = fs.fstatSync(fd);
      if (size < position) position = 0;
      while (position < size) {
        const bytes = readSome(fd, position);
        if (bytes.length === 0) break;
        position += bytes.length;
        take(bytes);
      }
      if (size > LARGEST_FILE) {
        // What came during all that reading may be the child's last words.
        take(readSome(fd, Math.max(position, fs.fstatSync(fd).size - LARGEST_PIPE)));
        fs.ftruncateSync(fd);
        position = 0;
      }
      return false;
    },
    release() {},
    close: () => fs.closeSync(fd),
  };
}

/** With `contents` the file is for the child to read; without, to write. */
function openNameless(contents?: string): number {
  try {
    return openNamelessIn(tmpdir(), contents);
  } catch (error) {
    try {
      return openNamelessIn(SPARE_DIRECTORY, contents);
    } catch {
      throw asError(error, tmpdir()).with({ hint: "set TMPDIR to a directory that is writable and has room" });
    }
  }
}

function openNamelessIn(directory: string, contents: string | undefined): number {
  const path = join(directory, temporaryName());
  const fd = fs.openSync(path, contents === undefined ? "ax+" : "wx+", 0o600);
  try {
    fs.unlinkSync(path);
    // As for a FIFO.
    fs.fchmodSync(fd, contents === undefined ? 0o622 : 0o644);
    // A file for output gets a byte too, so that a full disk shows here and not in the child.
    const bytes = Buffer.from(contents ?? "\n");
    for (let at = 0; at < bytes.length; ) at += fs.writeSync(fd, bytes, at, bytes.length - at, at);
    if (contents === undefined) fs.ftruncateSync(fd);
    return fd;
  } catch (error) {
    fs.closeSync(fd);
    throw error;
  }
}
