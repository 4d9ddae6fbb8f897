import type { Clock } from '../clock.ts';

/** Shares a health check among all who want one. Each gets a check that began after it asked, as an older one may be wrong. */
export class SharedCall {
  readonly #clock: Clock;
  readonly #isDown: () => Promise<boolean>;
  readonly #waiting: (() => void)[] = [];
  #startedAt = Number.NEGATIVE_INFINITY;
  #gapMs = Number.POSITIVE_INFINITY;
  #isRunning = false;
  #cancelTimer?: () => void;

  constructor(clock: Clock, isDown: () => Promise<boolean>) {
    this.#clock = clock;
    this.#isDown = isDown;
  }

  /** `gapMs` is how long after the last check the next may begin, unless someone else is in a hurry. */
  next(gapMs: number): Promise<void> {
    return new Promise((resolve) => {
      this.#waiting.push(resolve);
      this.#gapMs = Math.min(this.#gapMs, gapMs);
      void this.#advance();
    });
  }

  async #advance(): Promise<void> {
    if (this.#isRunning || this.#waiting.length === 0) return;
    this.#cancelTimer?.();
    const earlyMs = this.#startedAt + this.#gapMs - this.#clock.now();
    if (earlyMs > 0) {
      this.#cancelTimer = this.#clock.after(earlyMs, () => void this.#advance());
      return;
    }
    const served = this.#waiting.splice(0);
    [this.#isRunning, this.#startedAt, this.#gapMs] = [true, this.#clock.now(), Number.POSITIVE_INFINITY];
    // Nobody should sit through a second timeout to hear the same.
    if (await this.#isDown()) served.push(...this.#waiting.splice(0));
    this.#isRunning = false;
    for (const resolve of served) resolve();
    void this.#advance();
  }
}
