import type { Clock } from '../clock.ts';

/** Lets one loop sleep until something has happened, or until some time has passed. */
export class Alarm {
  readonly #clock: Clock;
  #wakeSleeper?: () => void;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Does nothing unless the loop is sleeping. */
  readonly ring = (): void => this.#wakeSleeper?.();

  async sleep(mostMs: number): Promise<void> {
    let cancelTimer = () => {};
    await new Promise<void>((resolve) => {
      this.#wakeSleeper = resolve;
      cancelTimer = this.#clock.after(Math.max(mostMs, 0), resolve);
    });
    cancelTimer();
  }
}
