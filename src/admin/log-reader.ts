// Reads the daemon's log. Its folder may be the service account's, so it is read with no more than that account's rights.
import { closeSync, constants, fstatSync, openSync, readSync, statSync } from 'node:fs';
import { StringDecoder } from 'node:string_decoder';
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
    const buffer = Buffer.allocUnsafe(Math.min(size, mostBytes));
    const bytes = readSync(fd, buffer, 0, buffer.length, size - buffer.length);
    const lines = buffer.toString('utf8', 0, bytes).split('\n');
    const startsInLine = size > mostBytes;
    return { inode: ino, bytes, lines: lines.slice(startsInLine ? 1 : 0).filter(Boolean) };
  } finally {
    closeSync(fd);
  }
}

/** Reads a log file's new lines, and moves on to the next file when it is rotated. */
export class Tail {
  readonly #path: string;
  readonly #decoder = new StringDecoder();
  #fd?: number;
  #position = 0;
  #unfinished = '';

  constructor(path: string) {
    this.#path = path;
  }

  /** The first call gives all of the current file. */
  read(): string[] {
    return asServiceAccountIfUnsafe(this.#path, () => this.#readLines());
  }

  #readLines(): string[] {
    // The name is looked up before the old file is read. Once the name has moved on, nothing more is written to the old file.
    const named = statSync(this.#path, { throwIfNoEntry: false });
    let text = this.#unfinished + this.#readOn();
    if (named && (this.#fd === undefined || named.ino !== fstatSync(this.#fd).ino)) {
      if (this.#fd !== undefined) closeSync(this.#fd);
      this.#fd = openSync(this.#path, READ);
      this.#position = 0;
      text += this.#readOn();
    }
    const lines = text.split('\n');
    this.#unfinished = lines.pop() ?? '';
    return lines.filter(Boolean);
  }

  #readOn(): string {
    if (this.#fd === undefined) return '';
    const { size } = fstatSync(this.#fd);
    if (size < this.#position) this.#position = 0;
    const buffer = Buffer.allocUnsafe(size - this.#position);
    const length = readSync(this.#fd, buffer, 0, buffer.length, this.#position);
    this.#position += length;
    return this.#decoder.write(buffer.subarray(0, length));
  }
}
