import type { Clock } from '../../src/daemon/clock.ts';

interface Timer {
  at: number;
  call(): void;
}

const settle = () => new Promise((resolve) => setImmediate(resolve));

export class FakeClock implements Clock {
  #time = 0;
  readonly #timers = new Set<Timer>();

  now(): number {
    return this.#time;
  }

  after(ms: number, call: () => void): () => void {
    const timer = { at: this.#time + ms, call };
    this.#timers.add(timer);
    return () => this.#timers.delete(timer);
  }

  wait(ms: number): Promise<void> {
    return new Promise((resolve) => this.after(ms, resolve));
  }

  /** Runs the timers that fall due, in order, and what follows from each. */
  async advance(ms: number): Promise<void> {
    const end = this.#time + ms;
    for (;;) {
      await settle();
      const next = this.#earliestTimer();
      if (!next || next.at > end) break;
      this.#timers.delete(next);
      this.#time = Math.max(this.#time, next.at);
      next.call();
    }
    this.#time = end;
  }

  /** Time passes, but timers stand still. */
  sleep(ms: number): void {
    this.#time += ms;
    for (const timer of this.#timers) timer.at += ms;
  }

  #earliestTimer(): Timer | undefined {
    let earliest: Timer | undefined;
    for (const timer of this.#timers) {
      if (!earliest || timer.at < earliest.at) earliest = timer;
    }
    return earliest;
  }
}

/** A linear congruential generator, uniform in [0, 1). */
export function seededRandom(seed: number): () => number {
  let state = seed >>> 0;
  return () => {
    state = (Math.imul(state, 1_664_525) + 1_013_904_223) >>> 0;
    return state / 2 ** 32;
  };
}
