import { MiB } from '../../shared/limits.ts';
import { type BufferPool, LARGEST_SLAB, SMALLEST_SLAB } from './buffer-pool.ts';

/** A body has shown that it moves once it is past this, which is more than the kernel swallows for a stalled receiver. */
const MOVER_BYTES = 16 * MiB;

interface Slab {
  readonly buffer: Buffer;
  filledBytes: number;
  /** How much has been handed to the present target, and how much of that it has finished writing. */
  sentBytes: number;
  writtenBytes: number;
  /** True if an earlier target never finished a write from it. Its socket may still use the memory. */
  isAbandoned: boolean;
}

export interface Unsent {
  bytes: Buffer;
  /** Call when the target has written the bytes, in the order in which they were handed out. */
  markWritten(): void;
}

const isFull = (slab: Slab) => slab.filledBytes === slab.buffer.length;
const isWritten = (slab: Slab) => slab.writtenBytes === slab.filledBytes;
const isBeingWritten = (slab: Slab) => slab.writtenBytes < slab.sentBytes;

/** The memory of one body: slabs from the pool, filled at one end and given back at the other. */
export class SlabQueue {
  readonly #pool: BufferPool;
  readonly #length?: number;
  readonly #slabs: Slab[] = [];
  #bytes = 0;
  #isWhole = true;
  #slabSize = SMALLEST_SLAB;

  /** `length` is the body's stated length. */
  constructor(pool: BufferPool, length: number | undefined) {
    this.#pool = pool;
    this.#length = length;
  }

  /** How much has been appended so far. */
  get bytes(): number {
    return this.#bytes;
  }

  /** True until a slab is given back. */
  get isWhole(): boolean {
    return this.#isWhole;
  }

  get hasUnsent(): boolean {
    return this.#slabs.some((slab) => slab.sentBytes < slab.filledBytes);
  }

  get isBeingWritten(): boolean {
    return this.#slabs.some(isBeingWritten);
  }

  get isWritten(): boolean {
    return this.#slabs.every(isWritten);
  }

  /** True while two full slabs wait to be written. The smallest are outside the budget, so one of those is enough. */
  get isBackedUp(): boolean {
    let waiting = 0;
    for (const slab of this.#slabs) {
      if (!isFull(slab) || isWritten(slab)) continue;
      waiting++;
      if (waiting === 2 || slab.buffer.length === SMALLEST_SLAB) return true;
    }
    return false;
  }

  /** The size of the slab that it got last, which shows how much memory the pool can spare. */
  get slabSize(): number {
    return this.#slabSize;
  }

  /** Takes one slab for all of the body now, so that it stays whole however short memory gets. */
  reserve(length: number): void {
    this.#add(this.#pool.take(length, 'replay'));
  }

  /** Copies the chunk in. Returns whether that has filled a slab. */
  append(chunk: Buffer): boolean {
    let hasFilledSlab = false;
    let copiedBytes = 0;
    while (copiedBytes < chunk.length) {
      const slab = this.#slabWithRoom();
      const count = chunk.copy(slab.buffer, slab.filledBytes, copiedBytes);
      copiedBytes += count;
      slab.filledBytes += count;
      this.#bytes += count;
      if (isFull(slab)) hasFilledSlab = true;
    }
    return hasFilledSlab;
  }

  /** Hands out all that has not been sent yet. */
  takeUnsent(): Unsent[] {
    const unsent: Unsent[] = [];
    for (const slab of this.#slabs) {
      const { sentBytes: start, filledBytes: end } = slab;
      if (start === end) continue;
      slab.sentBytes = end;
      const markWritten = () => {
        slab.writtenBytes = end;
      };
      unsent.push({ bytes: slab.buffer.subarray(start, end), markWritten });
    }
    return unsent;
  }

  /** Counts all that it holds as unsent again, for another target. */
  rewind(): void {
    for (const slab of this.#slabs) {
      if (isBeingWritten(slab)) slab.isAbandoned = true;
      slab.sentBytes = 0;
      slab.writtenBytes = 0;
    }
  }

  /** Gives back the slabs that are full and have been written. */
  releaseWritten(): void {
    while (this.#slabs[0] && isFull(this.#slabs[0]) && isWritten(this.#slabs[0])) this.#releaseFirst();
  }

  releaseAll(): void {
    this.#isWhole = false;
    while (this.#slabs.length > 0) this.#releaseFirst();
  }

  #releaseFirst(): void {
    const slab = this.#slabs.shift() as Slab;
    this.#isWhole = false;
    if (slab.isAbandoned || isBeingWritten(slab)) this.#pool.forfeit(slab.buffer);
    else this.#pool.giveBack(slab.buffer);
  }

  #slabWithRoom(): Slab {
    const last = this.#slabs.at(-1);
    if (last && !isFull(last)) return last;
    // A body of unknown length gets slabs as large as what it has brought so far.
    const wantedBytes = this.#length === undefined ? this.#bytes : this.#length - this.#bytes;
    const claim = this.#bytes > MOVER_BYTES ? 'mover' : 'newcomer';
    return this.#add(this.#pool.take(Math.min(wantedBytes, LARGEST_SLAB), claim));
  }

  #add(buffer: Buffer): Slab {
    const slab = { buffer, filledBytes: 0, sentBytes: 0, writtenBytes: 0, isAbandoned: false };
    this.#slabs.push(slab);
    this.#slabSize = buffer.length;
    return slab;
  }
}
