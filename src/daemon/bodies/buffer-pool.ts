import { KiB, MiB } from '../../shared/limits.ts';
import { free } from '../../shared/net/free.ts';

/** Slabs of this size are outside the budget, so that every request can move. The limit on requests bounds them. */
export const SMALLEST_SLAB = 16 * KiB;
export const LARGEST_SLAB = MiB;
const MOST_IDLE_BYTES = 4 * MiB;

/** The largest part of the free budget that one slab may take. */
const SHARE = { newcomer: 1 / 32, mover: 1 / 4, replay: 1 / 16 };

/**
 * All the memory that bodies take. As the budget fills, slabs get smaller and transfers slower. A transfer that has
 * shown that it moves may take a larger share, so stalled ones leave it something.
 */
export class BufferPool {
  readonly #idle = new Map<number, Buffer[]>();
  #idleBytes = 0;
  #freeBytes: number;

  constructor(readonly budgetBytes: number) {
    this.#freeBytes = budgetBytes;
  }

  get usedBytes(): number {
    return this.budgetBytes - this.#freeBytes;
  }

  /** Whether `bytes` can be kept for a replay without slowing any transfer. */
  canSpare(bytes: number): boolean {
    return bytes <= SMALLEST_SLAB || bytes <= this.#freeBytes * SHARE.replay;
  }

  /** A slab that holds `wanted` bytes, or a smaller one under pressure. */
  take(wanted: number, claim: keyof typeof SHARE): Buffer {
    let size = SMALLEST_SLAB;
    // The caller has asked `canSpare` before it claims a slab for a replay.
    const most = claim === 'replay' ? Number.POSITIVE_INFINITY : this.#freeBytes * SHARE[claim];
    while (size < wanted && size * 2 <= most) size *= 2;
    this.#freeBytes -= charge(size);
    const reused = this.#idle.get(size)?.pop();
    if (reused) this.#idleBytes -= size;
    return reused ?? Buffer.allocUnsafeSlow(size);
  }

  /** Only for a slab that no socket is writing from, because it is reused or freed. */
  giveBack(slab: Buffer): void {
    const size = slab.length;
    this.#freeBytes += charge(size);
    if (this.#idleBytes + size > MOST_IDLE_BYTES) {
      free(slab);
      return;
    }
    this.#idleBytes += size;
    const sameSize = this.#idle.get(size) ?? [];
    sameSize.push(slab);
    this.#idle.set(size, sameSize);
  }

  /** For a slab that a socket may still be writing from. It is never used again, and the collector frees it. */
  forfeit(slab: Buffer): void {
    this.#freeBytes += charge(slab.length);
  }
}

/** How much of the budget a slab of this size takes. */
const charge = (size: number) => (size > SMALLEST_SLAB ? size : 0);
