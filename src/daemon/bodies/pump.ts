import type { OutgoingMessage } from 'node:http';
import type { Sink } from '../../shared/net/sink.ts';
import type { BufferPool } from './buffer-pool.ts';
import { SlabQueue } from './slab-queue.ts';

export interface PumpOptions {
  /** The body's stated length. */
  length?: number;
  /** Keep the body for a replay, for as long as it is no larger than this. */
  keepBytes?: number;
  /** Called when the target has written some bytes. */
  onProgress(): void;
  /** Called when `put` has left the pump full. */
  onBackedUp(): void;
}

/**
 * Carries one body to a target, in either direction. However the bytes arrive, they are gathered in slabs, and are
 * written when a slab is full, or else at the end of the event loop's turn.
 */
export class Pump implements Sink {
  /** True if the body is certain to stay whole for a replay, because its memory was set aside at the start. */
  readonly isReserved: boolean;
  readonly #pool: BufferPool;
  readonly #queue: SlabQueue;
  readonly #options: PumpOptions;
  readonly #waiting = new Set<() => void>();
  #state: 'taking' | 'ended' | 'closed' = 'taking';
  #keepsWrittenBytes: boolean;
  #target?: OutgoingMessage;
  #isFlushScheduled = false;
  #trailers: [name: string, value: string][] = [];

  constructor(pool: BufferPool, options: PumpOptions) {
    const { length, keepBytes = 0 } = options;
    this.#pool = pool;
    this.#queue = new SlabQueue(pool, length);
    this.#options = options;
    this.#keepsWrittenBytes = keepBytes > 0;
    this.isReserved = length !== undefined && length <= keepBytes && pool.canSpare(length);
    if (length && this.isReserved) this.#queue.reserve(length);
  }

  /** How much it has taken so far. */
  get bytes(): number {
    return this.#queue.bytes;
  }

  /** True while every byte that it has taken can still be sent again. */
  get isWhole(): boolean {
    return this.#queue.isWhole;
  }

  /** True once the whole body has been written, without an error. */
  get isFlushed(): boolean {
    return this.#state === 'ended' && this.#queue.isWritten;
  }

  get isBackedUp(): boolean {
    return this.#queue.isBackedUp;
  }

  get readSize(): number {
    return this.#queue.slabSize;
  }

  whenReady(call: () => void): void {
    this.#waiting.add(call);
  }

  put(chunk: Buffer): void {
    if (this.#state !== 'taking') return;
    const hasFilledSlab = this.#queue.append(chunk);
    if (hasFilledSlab) this.#flush();
    else this.#flushSoon();
    if (this.isBackedUp) this.#options.onBackedUp();
  }

  /** `rawTrailers` alternate names and values. */
  end(rawTrailers: string[]): void {
    if (this.#state !== 'taking') return;
    this.#state = 'ended';
    this.#trailers = inPairs(rawTrailers);
    this.#flush();
  }

  /** Writes all that it holds to the target, and from then on what comes. */
  sendTo(target: OutgoingMessage): void {
    this.detach();
    this.#target = target;
    this.#flush();
  }

  /** Stops writing to the target. If the body is whole, it can be sent to another. */
  detach(): void {
    this.#target = undefined;
    this.#queue.rewind();
  }

  /** Call when the body will not be sent again. */
  stopKeeping(): void {
    this.#keepsWrittenBytes = false;
    this.#queue.releaseWritten();
  }

  /** Gives its memory back. Whatever still comes is dropped. */
  close(): void {
    this.#state = 'closed';
    this.#target = undefined;
    this.#queue.releaseAll();
    this.#wakeWaiting();
  }

  /** Does nothing while a write is under way, because a trickle would queue up any number of tiny ones behind it. */
  #flushSoon(): void {
    if (this.#isFlushScheduled || !this.#target || this.#queue.isBeingWritten || !this.#queue.hasUnsent) return;
    this.#isFlushScheduled = true;
    setImmediate(() => {
      this.#isFlushScheduled = false;
      if (!this.#queue.isBeingWritten) this.#flush();
    });
  }

  #flush(): void {
    const target = this.#target;
    if (!target || target.writableEnded) return;
    for (const { bytes, markWritten } of this.#queue.takeUnsent()) {
      target.write(bytes, (error) => {
        if (error || target !== this.#target) return;
        markWritten();
        this.#afterWrite();
      });
    }
    if (this.#state !== 'ended') return;
    if (this.#trailers.length > 0) target.addTrailers(this.#trailers);
    target.end();
  }

  #afterWrite(): void {
    if (!this.#keepsWrittenBytes || !this.#canKeep()) this.stopKeeping();
    this.#options.onProgress();
    this.#flushSoon();
    this.#wakeWaiting();
  }

  #canKeep(): boolean {
    const { keepBytes = 0 } = this.#options;
    return this.isReserved || (this.bytes <= keepBytes && this.#pool.canSpare(this.bytes));
  }

  #wakeWaiting(): void {
    if (this.#waiting.size === 0) return;
    const waiting = [...this.#waiting];
    this.#waiting.clear();
    for (const call of waiting) call();
  }
}

function inPairs(list: string[]): [string, string][] {
  const pairs: [string, string][] = [];
  for (let index = 0; index < list.length; index += 2) pairs.push([list[index] ?? '', list[index + 1] ?? '']);
  return pairs;
}
