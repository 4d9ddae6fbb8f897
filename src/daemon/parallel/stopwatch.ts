import type { Clock } from '../clock.ts';

/** Measures the rate at which a count of bytes grows, from the moment at which it is made. */
export class Stopwatch {
  readonly #clock: Clock;
  readonly #count: () => number;
  readonly #startedAt: number;
  readonly #startCount: number;

  constructor(clock: Clock, count: () => number) {
    this.#clock = clock;
    this.#count = count;
    this.#startedAt = clock.now();
    this.#startCount = count();
  }

  get ms(): number {
    return this.#clock.now() - this.#startedAt;
  }

  get bytes(): number {
    return this.#count() - this.#startCount;
  }

  /** In bytes a millisecond. */
  get rate(): number {
    return this.bytes / Math.max(this.ms, 1);
  }
}
