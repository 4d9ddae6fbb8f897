import type { OutgoingMessage } from 'node:http';
import { MiB } from '../../shared/limits.ts';
import type { Sink } from '../../shared/net/sink.ts';
import { type BufferPool, LARGEST_SLAB, SMALLEST_SLAB } from './buffer-pool.ts';

/** A body has shown that it moves once it is past this, which is more than the kernel swallows for a stalled receiver. */
const MOVER_BYTES = 16 * MiB;

interface PumpOptions {
  /** The body's stated length. */
  length?: number;
  /** Keep the body for a replay, for as long as it is no larger than this. */
  keepBytes?: number;
  /** The most that should be read for it at once, however much memory it has. */
  mostReadBytes?: number;
  /** Called when the target has written some bytes. */
  onProgress(): void;
  /** Called when `put` has left the pump full. */
  onBackedUp(): void;
}

interface Slab {
  readonly buffer: Buffer;
  filledBytes: number;
  /** How much has been handed to the present target, and how much of that it has finished writing. */
  sentBytes: number;
  writtenBytes: number;
  /** True if an earlier target never finished a write from it. Its socket may still use the memory. */
  isAbandoned: boolean;
}

const isFull = (slab: Slab) => slab.filledBytes === slab.buffer.length;
const isWritten = (slab: Slab) => slab.writtenBytes === slab.filledBytes;
const isBeingWritten = (slab: Slab) => slab.writtenBytes < slab.sentBytes;
const hasUnsent = (slab: Slab) => slab.sentBytes < slab.filledBytes;

/**
 * Carries one body to a target, in either direction. However the bytes arrive, they are gathered in slabs from the pool,
 * and are written when a slab is full, or else at the end of the event loop's turn.
 */
export class Pump implements Sink {
  /** How much it has taken so far. */
  bytes = 0;
  /** True while every byte that it has taken can still be sent again. */
  isWhole = true;
  /** The size of the slab that it got last, which shows how much memory the pool can spare. */
  readSize = SMALLEST_SLAB;
  /** True if the body is certain to stay whole for a replay, because its memory was set aside at the start. */
  readonly isReserved: boolean;
  readonly #pool: BufferPool;
  readonly #options: PumpOptions;
  readonly #slabs: Slab[] = [];
  readonly #waiting = new Set<() => void>();
  #state: 'taking' | 'ended' | 'closed' = 'taking';
  #keepBytes: number;
  #target?: OutgoingMessage;
  #isFlushScheduled = false;
  #trailers: [name: string, value: string][] = [];

  constructor(pool: BufferPool, options: PumpOptions) {
    const { length, keepBytes = 0 } = options;
    this.#pool = pool;
    this.#options = options;
    this.#keepBytes = keepBytes;
    this.isReserved = length !== undefined && length <= keepBytes && pool.canSpare(length);
    if (length && this.isReserved) this.#addSlab(pool.take(length, 'replay'));
  }

  /** True once the whole body has been written, without an error. */
  get isFlushed(): boolean {
    return this.#state === 'ended' && this.#slabs.every(isWritten);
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

  whenReady(call: () => void): void {
    this.#waiting.add(call);
  }

  put(chunk: Buffer): void {
    if (this.#state !== 'taking') return;
    let hasFilledSlab = false;
    let copiedBytes = 0;
    while (copiedBytes < chunk.length) {
      const slab = this.#slabWithRoom();
      const count = chunk.copy(slab.buffer, slab.filledBytes, copiedBytes);
      copiedBytes += count;
      slab.filledBytes += count;
      this.bytes += count;
      if (isFull(slab)) hasFilledSlab = true;
    }
    if (hasFilledSlab) this.#flush();
    else this.#flushSoon();
    if (this.isBackedUp) this.#options.onBackedUp();
  }

  /** `rawTrailers` alternate names and values. */
  end(rawTrailers: string[]): void {
    if (this.#state !== 'taking') return;
    this.#state = 'ended';
    for (let at = 0; at < rawTrailers.length; at += 2)
      this.#trailers.push([rawTrailers[at] ?? '', rawTrailers[at + 1] ?? '']);
    this.#flush();
  }

  /** Writes all that it holds to the target, and from then on what comes. Without a target, it stops writing. */
  sendTo(target: OutgoingMessage | undefined): void {
    for (const slab of this.#slabs) {
      if (isBeingWritten(slab)) slab.isAbandoned = true;
      slab.sentBytes = 0;
      slab.writtenBytes = 0;
    }
    this.#target = target;
    this.#flush();
  }

  /** Call when the body will not be sent again. */
  stopKeeping(): void {
    this.#keepBytes = 0;
    while (this.#slabs[0] && isFull(this.#slabs[0]) && isWritten(this.#slabs[0])) this.#releaseFirstSlab();
  }

  /** Gives its memory back. Whatever still comes is dropped. */
  close(): void {
    this.#state = 'closed';
    this.#target = undefined;
    this.isWhole = false;
    while (this.#slabs.length > 0) this.#releaseFirstSlab();
    this.#wakeWaiting();
  }

  /** Does nothing while a write is under way, because a trickle would queue up any number of tiny ones behind it. */
  #flushSoon(): void {
    const slabs = this.#slabs;
    if (this.#isFlushScheduled || !this.#target || slabs.some(isBeingWritten) || !slabs.some(hasUnsent)) return;
    this.#isFlushScheduled = true;
    setImmediate(() => {
      this.#isFlushScheduled = false;
      if (!slabs.some(isBeingWritten)) this.#flush();
    });
  }

  #flush(): void {
    const target = this.#target;
    if (!target || target.writableEnded) return;
    for (const slab of this.#slabs.filter(hasUnsent)) {
      const { sentBytes: start, filledBytes: end } = slab;
      slab.sentBytes = end;
      target.write(slab.buffer.subarray(start, end), (error) => {
        if (error || target !== this.#target) return;
        slab.writtenBytes = end;
        this.#afterWrite();
      });
    }
    if (this.#state !== 'ended') return;
    if (this.#trailers.length > 0) target.addTrailers(this.#trailers);
    target.end();
  }

  #afterWrite(): void {
    const canKeep = this.bytes <= this.#keepBytes && (this.isReserved || this.#pool.canSpare(this.bytes));
    if (!canKeep) this.stopKeeping();
    this.#options.onProgress();
    this.#flushSoon();
    this.#wakeWaiting();
  }

  #wakeWaiting(): void {
    if (this.#waiting.size === 0) return;
    const waiting = [...this.#waiting];
    this.#waiting.clear();
    for (const call of waiting) call();
  }

  #slabWithRoom(): Slab {
    const last = this.#slabs.at(-1);
    if (last && !isFull(last)) return last;
    const { length } = this.#options;
    // A body of unknown length gets slabs as large as what it has brought so far.
    const wantedBytes = length === undefined ? this.bytes : length - this.bytes;
    const claim = this.bytes > MOVER_BYTES ? 'mover' : 'newcomer';
    return this.#addSlab(this.#pool.take(Math.min(wantedBytes, LARGEST_SLAB), claim));
  }

  #addSlab(buffer: Buffer): Slab {
    const slab = { buffer, filledBytes: 0, sentBytes: 0, writtenBytes: 0, isAbandoned: false };
    this.#slabs.push(slab);
    this.readSize = Math.min(buffer.length, this.#options.mostReadBytes ?? Infinity);
    return slab;
  }

  #releaseFirstSlab(): void {
    const slab = this.#slabs.shift() as Slab;
    this.isWhole = false;
    if (slab.isAbandoned || isBeingWritten(slab)) this.#pool.forfeit(slab.buffer);
    else this.#pool.giveBack(slab.buffer);
  }
}
