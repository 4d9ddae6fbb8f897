import { LIMITS } from '../limits.ts';
import { free } from '../net/own-buffers.ts';

/** With fewer pieces ahead, a pull would be no faster than on one connection. */
const LEAST_SHARE = 4;

export interface Reader {
  /** Gives up its extra connections for a while. */
  backOff(): void;
}

/** All the memory that parallel pulls take. It is one allocation, so that the system gets all of it back afterwards. */
export class ReadAheadPool {
  readonly readers = new Set<Reader>();
  readonly #pieceBytes: number;
  readonly #slots: number;
  #arena?: Buffer;
  #free: Buffer[] = [];

  constructor() {
    const { pieceBytes, readAheadBytes } = LIMITS;
    this.#pieceBytes = pieceBytes;
    this.#slots = Math.floor(readAheadBytes / pieceBytes);
  }

  get usedBytes(): number {
    return this.#arena ? (this.#slots - this.#free.length) * this.#pieceBytes : 0;
  }

  get hasRoomForAnother(): boolean {
    return (this.readers.size + 1) * LEAST_SHARE <= this.#slots;
  }

  /** How many pieces each pull may hold. */
  get share(): number {
    return Math.floor(this.#slots / Math.max(1, this.readers.size));
  }

  take(): Buffer | undefined {
    if (!this.#arena) {
      const size = this.#pieceBytes;
      const arena = Buffer.allocUnsafeSlow(this.#slots * size);
      this.#free = Array.from({ length: this.#slots }, (_, slot) => arena.subarray(slot * size, (slot + 1) * size));
      this.#arena = arena;
    }
    return this.#free.pop();
  }

  giveBack(memory: Buffer): void {
    this.#free.push(memory);
    this.#freeIfUnused();
  }

  leave(reader: Reader): void {
    this.readers.delete(reader);
    this.#freeIfUnused();
  }

  #freeIfUnused(): void {
    if (!this.#arena || this.readers.size > 0 || this.#free.length < this.#slots) return;
    free(this.#arena);
    this.#arena = undefined;
    this.#free = [];
  }
}
