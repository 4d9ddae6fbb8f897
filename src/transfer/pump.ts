import type { OutgoingMessage } from 'node:http';
import { MiB } from '../limits.ts';
import type { Sink } from '../net/wire.ts';
import { type BufferPool, LARGEST_SLAB, SMALLEST_SLAB } from './buffer-pool.ts';

/** More than the kernel's buffers swallow for a receiver that never reads. */
const MOVER_BYTES = 16 * MiB;

interface Slab {
  buffer: Buffer;
  filled: number;
  sent: number;
  /** Writes from it that have not finished. */
  writing: number;
}

export interface PumpOptions {
  /** The body's stated length. */
  length?: number;
  /** Keep the body for a replay, for as long as it is no larger than this. */
  keepBytes?: number;
  /** Bytes have left. */
  onProgress(): void;
  /** Bytes have come, and now the reading has to stop. */
  onBackedUp(): void;
}

/**
 * Carries one body, in either direction. However the bytes arrive, they are gathered in slabs from the pool, and leave
 * when a slab is full or the event loop has nothing more. Two full slabs stop the reading.
 */
export class Pump implements Sink {
  /** Taken in so far. */
  bytes = 0;
  /** Every byte that was taken in can still be sent from the start. */
  isWhole = true;
  /** It will stay whole, whatever the pressure on memory. */
  readonly isKeptWhole: boolean;
  onRoom?: () => void;
  readonly #pool: BufferPool;
  readonly #length?: number;
  readonly #onProgress: () => void;
  readonly #onBackedUp: () => void;
  #keepBytes: number;
  #slabs: Slab[] = [];
  /** A socket may read into the last slab at any moment. */
  #isRoomLent = false;
  #target?: OutgoingMessage;
  #writing = 0;
  #scheduled?: NodeJS.Immediate;
  #trailers?: [string, string][];
  #isClosed = false;
  #onClose?: () => void;

  constructor(pool: BufferPool, { length, keepBytes = 0, onProgress, onBackedUp }: PumpOptions) {
    this.#pool = pool;
    this.#length = length;
    this.#keepBytes = keepBytes;
    this.#onProgress = onProgress;
    this.#onBackedUp = onBackedUp;
    this.isKeptWhole = length !== undefined && length <= keepBytes && pool.canSpare(length);
    if (length && this.isKeptWhole) this.#add(pool.take(length, 'replay'));
  }

  get isBackedUp(): boolean {
    let waiting = 0;
    // The smallest are outside the budget, so one of those is enough.
    for (const slab of this.#slabs)
      if (slab.filled === slab.buffer.length && !isWritten(slab)) waiting += slab.filled > SMALLEST_SLAB ? 1 : 2;
    return waiting >= 2;
  }

  /** The whole body has been written, without an error. */
  get isFlushed(): boolean {
    return this.#trailers !== undefined && this.#slabs.every(isWritten);
  }

  get readSize(): number {
    return Math.min(this.#slabs.at(-1)?.buffer.length ?? SMALLEST_SLAB, LARGEST_SLAB);
  }

  room(): Buffer | undefined {
    if (this.#isClosed) return undefined;
    const { buffer, filled } = this.#open();
    this.#isRoomLent = true;
    return buffer.subarray(filled);
  }

  put(chunk: Buffer): void {
    this.#isRoomLent = false;
    for (let done = 0; done < chunk.length && !this.#isClosed; ) {
      const slab = this.#open();
      const isInPlace = chunk.buffer === slab.buffer.buffer && chunk.byteOffset === slab.filled;
      const count = isInPlace ? chunk.length : chunk.copy(slab.buffer, slab.filled, done);
      done += count;
      slab.filled += count;
      this.bytes += count;
      if (slab.filled === slab.buffer.length) this.#flush();
    }
    this.#schedule();
    if (this.isBackedUp) this.#onBackedUp();
  }

  /** Sends memory that is not its own. Resolves when that is no longer needed, as it has left or never will. */
  pass(chunk: Buffer): Promise<void> {
    this.#flush();
    this.bytes += chunk.length;
    return new Promise((resolve) => {
      this.#onClose = resolve;
      if (!this.#target) return resolve();
      this.#target.write(chunk, () => {
        this.#onProgress();
        resolve();
      });
    });
  }

  /** Sends what it holds, and from then on what comes. */
  sendTo(target: OutgoingMessage): void {
    this.#target = target;
    this.#flush();
  }

  /** The target is gone. If the body is whole, it can be sent to another. */
  detach(): void {
    this.#target = undefined;
    this.#writing = 0;
    // New objects, so that the old target's callbacks count for nothing.
    this.#slabs = this.#slabs.map((slab) => ({ ...slab, sent: 0, writing: 0 }));
  }

  end(rawTrailers: string[]): void {
    this.#trailers = rawTrailers.flatMap((name, index) => (index % 2 ? [] : [[name, rawTrailers[index + 1] ?? '']]));
    this.#flush();
  }

  stopKeeping(): void {
    this.#keepBytes = 0;
    this.#recycle();
  }

  /** Whatever still comes is dropped. */
  close(): void {
    this.#isClosed = true;
    this.#target = undefined;
    this.isWhole = false;
    for (const [index, { buffer, writing }] of this.#slabs.entries()) {
      if (writing || (this.#isRoomLent && index === this.#slabs.length - 1)) this.#pool.forfeit(buffer);
      else this.#pool.giveBack(buffer);
    }
    this.#slabs = [];
    this.#onClose?.();
    this.onRoom?.();
  }

  #open(): Slab {
    const last = this.#slabs.at(-1);
    if (last && last.filled < last.buffer.length) return last;
    // A body of unknown length earns its larger slabs.
    const wanted = this.#length === undefined ? this.bytes : this.#length - this.bytes;
    return this.#add(this.#pool.take(Math.min(wanted, LARGEST_SLAB), this.bytes > MOVER_BYTES ? 'mover' : 'newcomer'));
  }

  #add(buffer: Buffer): Slab {
    const slab = { buffer, filled: 0, sent: 0, writing: 0 };
    this.#slabs.push(slab);
    return slab;
  }

  /** Not while a write is waiting: a trickle would queue up any number of tiny ones behind it. */
  #schedule(): void {
    const last = this.#slabs.at(-1);
    if (this.#scheduled || this.#writing > 0 || !this.#target || last?.sent === last?.filled) return;
    this.#scheduled = setImmediate(() => {
      this.#scheduled = undefined;
      if (this.#writing === 0) this.#flush();
    });
  }

  #flush(): void {
    const target = this.#target;
    if (!target || target.writableEnded) return;
    for (const slab of this.#slabs) {
      if (slab.sent === slab.filled) continue;
      slab.writing++;
      this.#writing++;
      target.write(slab.buffer.subarray(slab.sent, slab.filled), (error) => {
        if (!error && target === this.#target) this.#written(slab);
      });
      slab.sent = slab.filled;
    }
    if (!this.#trailers) return;
    if (this.#trailers.length > 0) target.addTrailers(this.#trailers);
    target.end();
  }

  #written(slab: Slab): void {
    slab.writing--;
    this.#writing--;
    if (!this.isKeptWhole && (this.bytes > this.#keepBytes || !this.#pool.canSpare(this.bytes))) this.#keepBytes = 0;
    this.#recycle();
    this.#onProgress();
    this.#schedule();
    this.onRoom?.();
  }

  #recycle(): void {
    for (let slab = this.#slabs[0]; !this.#keepBytes && slab?.filled === slab?.buffer.length; slab = this.#slabs[0]) {
      if (!slab || !isWritten(slab)) return;
      this.#pool.giveBack(slab.buffer);
      this.#slabs.shift();
      this.isWhole = false;
    }
  }
}

const isWritten = ({ sent, filled, writing }: Slab) => sent === filled && writing === 0;
