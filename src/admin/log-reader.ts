import { closeSync, constants, existsSync, fstatSync, openSync, readFileSync, readSync, statSync } from 'node:fs';
import { StringDecoder } from 'node:string_decoder';
import { ROTATION } from '../shared/contracts/log-lines.ts';
import { codeOf } from '../shared/failure.ts';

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
    // The name is looked up before the old file is read. Once the name has moved on, nothing more is written to the old file.
    const named = statSync(this.#path, { throwIfNoEntry: false });
    let text = this.#unfinished + this.#readOn();
    if (named && (this.#fd === undefined || named.ino !== fstatSync(this.#fd).ino)) {
      if (this.#fd !== undefined) closeSync(this.#fd);
      this.#fd = openSync(this.#path, 'r');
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

/** The lines of each rotated file, newest file first. */
export function* rotatedLines(path: string): Generator<string[], undefined> {
  for (let index = 1; index <= ROTATION.oldFiles && existsSync(`${path}.${index}`); index++) {
    yield readFileSync(`${path}.${index}`, 'utf8').split('\n').filter(Boolean);
  }
}

/** The end of one file. */
interface End {
  inode: number;
  bytes: number;
  lines: string[];
}

/** The whole lines in the last `mostBytes` of the log, across rotations. The oldest is first. */
export function lastLines(path: string, mostBytes: number): string[] {
  const ends: End[] = [];
  let bytesLeft = mostBytes;
  for (let index = 0; index <= ROTATION.oldFiles && bytesLeft > 0; index++) {
    try {
      const end = endOf(index === 0 ? path : `${path}.${index}`, bytesLeft);
      // A rotation at this moment gives the next name to the file that has just been read.
      if (ends.some(({ inode }) => inode === end.inode)) continue;
      ends.unshift(end);
      bytesLeft -= end.bytes;
    } catch (error) {
      // Any name may be free during a rotation, and an old file is not worth the loss of the newer ones.
      if (index === 0 && codeOf(error) !== 'ENOENT') throw error;
    }
  }
  return ends.flatMap(({ lines }) => lines);
}

function endOf(path: string, mostBytes: number): End {
  // Opening a named pipe would otherwise wait for a writer.
  const fd = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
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
