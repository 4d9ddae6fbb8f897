import type { Clock } from '../clock.ts';

/** Shares a health check among all who want one. Each gets a check that began after it asked, as an older one may be wrong. */
export class SharedCall {
  readonly #clock: Clock;
  readonly #check: () => Promise<void>;
  /** Those who wait for a check that has not begun. */
  readonly #waiting: (() => void)[] = [];
  #lastStartedAt = Number.NEGATIVE_INFINITY;
  /** The shortest gap that any of them has asked for. */
  #gapMs = 0;
  #isRunning = false;
  #cancelTimer?: () => void;

  constructor(clock: Clock, check: () => Promise<void>) {
    this.#clock = clock;
    this.#check = check;
  }

  /** `gapMs` is how long after the last check the next may begin, unless someone else is in a hurry. */
  next(gapMs: number): Promise<void> {
    return new Promise((resolve) => {
      this.#gapMs = this.#waiting.length === 0 ? gapMs : Math.min(this.#gapMs, gapMs);
      this.#waiting.push(resolve);
      this.#advance();
    });
  }

  #advance(): void {
    if (this.#isRunning || this.#waiting.length === 0) return;
    this.#cancelTimer?.();
    const dueInMs = this.#lastStartedAt + this.#gapMs - this.#clock.now();
    if (dueInMs > 0) this.#cancelTimer = this.#clock.after(dueInMs, () => this.#advance());
    else void this.#run();
  }

  async #run(): Promise<void> {
    const served = this.#waiting.splice(0);
    this.#isRunning = true;
    this.#lastStartedAt = this.#clock.now();
    await this.#check();
    this.#isRunning = false;
    for (const resolve of served) resolve();
    this.#advance();
  }
}
