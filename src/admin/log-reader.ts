// Reads the daemon's log. Its folder may be the service account's, so it is read with no more than that account's rights.
import { closeSync, constants, fstatSync, openSync, readSync, statSync } from 'node:fs';
import { type LogLine, parseLine, ROTATION, rotatedName } from '../shared/contracts/log-lines.ts';
import { codeOf, messageOf } from '../shared/failure.ts';
import { asServiceAccountIfUnsafe } from '../shared/os/rights.ts';

export const NO_LOG_FILE = 'there is no log file: nothing is installed, and ANKA_PROXY_LOG_FILE is not set';

/** Without O_NONBLOCK, opening a named pipe would wait for a writer. */
const READ = constants.O_RDONLY | constants.O_NONBLOCK;

/** As much of the log as one file holds: some 25,000 requests, in the order in which they ended. */
export interface RecentLog {
  texts: string[];
  lines: LogLine[];
  /** Why there is no log to go by. */
  whyMissing?: string;
}

export function readRecentLog(path: string | undefined): RecentLog {
  const missing = (whyMissing: string) => ({ texts: [], lines: [], whyMissing });
  if (!path) return missing(NO_LOG_FILE);
  try {
    const texts = lastLines(path, ROTATION.bytes);
    return { texts, lines: texts.flatMap((text) => parseLine(text) ?? []) };
  } catch (error) {
    return missing(`the log ${path} cannot be read (${codeOf(error) || messageOf(error)})`);
  }
}

/** The whole lines in the last `mostBytes` of the log, oldest first. With `fromAge` 1, the live file is left out. */
export function lastLines(path: string, mostBytes: number, fromAge = 0): string[] {
  const ends: ReturnType<typeof endOf>[] = [];
  let bytesLeft = mostBytes;
  for (let age = fromAge; age <= ROTATION.oldFiles && bytesLeft > 0; age++) {
    try {
      const end = endOf(rotatedName(path, age), bytesLeft);
      // A rotation at this moment gives the next name to the file that has just been read.
      if (ends.some(({ inode }) => inode === end.inode)) continue;
      ends.unshift(end);
      bytesLeft -= end.bytes;
    } catch (error) {
      // A name may be missing during a rotation, and an old file that cannot be read must not hide the newer ones.
      if (age === 0 && codeOf(error) !== 'ENOENT') throw error;
    }
  }
  return ends.flatMap(({ lines }) => lines);
}

function endOf(path: string, mostBytes: number): { inode: number; bytes: number; lines: string[] } {
  const fd = asServiceAccountIfUnsafe(path, () => openSync(path, READ));
  try {
    const { ino, size } = fstatSync(fd);
    const start = Math.max(0, size - mostBytes);
    const bytes = readRange(fd, start, size);
    const lines = bytes.toString().split('\n');
    const startsInLine = start > 0;
    return { inode: ino, bytes: bytes.length, lines: lines.slice(startsInLine ? 1 : 0).filter(Boolean) };
  } finally {
    closeSync(fd);
  }
}

/** Reads a log file's new lines, and moves on to the next file when it is rotated. */
export class Tail {
  readonly #path: string;
  #fd?: number;
  #position = 0;

  constructor(path: string) {
    this.#path = path;
  }

  /** The first call gives all of the current file. */
  read(): string[] {
    // The name is looked up before the old file is read. Once the name has moved on, nothing more is written to the old file.
    const named = asServiceAccountIfUnsafe(this.#path, () => statSync(this.#path, { throwIfNoEntry: false }));
    const lines = this.#readOn();
    const isOpen = this.#fd !== undefined && fstatSync(this.#fd).ino === named?.ino;
    if (!named || isOpen) return lines;
    if (this.#fd !== undefined) closeSync(this.#fd);
    this.#fd = asServiceAccountIfUnsafe(this.#path, () => openSync(this.#path, READ));
    this.#position = 0;
    return lines.concat(this.#readOn());
  }

  /** A line that is still being written is left for the next call. */
  #readOn(): string[] {
    if (this.#fd === undefined) return [];
    const { size } = fstatSync(this.#fd);
    if (size < this.#position) this.#position = 0;
    const bytes = readRange(this.#fd, this.#position, size);
    const whole = bytes.subarray(0, bytes.lastIndexOf('\n') + 1);
    this.#position += whole.length;
    return whole.toString().split('\n').filter(Boolean);
  }
}

function readRange(fd: number, start: number, end: number): Buffer {
  const buffer = Buffer.allocUnsafe(end - start);
  return buffer.subarray(0, readSync(fd, buffer, 0, buffer.length, start));
}
