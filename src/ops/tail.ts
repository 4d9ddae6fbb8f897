import { closeSync, existsSync, fstatSync, openSync, readFileSync, readSync, statSync } from 'node:fs';
import { StringDecoder } from 'node:string_decoder';
import { ROTATION } from './log-file.ts';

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
