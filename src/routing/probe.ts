import type { Clock } from '../clock.ts';

interface Round {
  done: Promise<void>;
  finish(): void;
  dueAt: number;
  isRationed: boolean;
}

/** Shares a status call among all who want one. Each gets a call that began after it asked, as an older one may be wrong. */
export class Probe {
  /** When a call that had to wait its turn last began. */
  askedAt = Number.NEGATIVE_INFINITY;
  readonly #clock: Clock;
  readonly #isDown: () => Promise<boolean>;
  #waiting?: Round;
  #isRunning = false;
  #cancelTimer?: () => void;

  constructor(clock: Clock, isDown: () => Promise<boolean>) {
    this.#clock = clock;
    this.#isDown = isDown;
  }

  next(notBefore: number | 'now'): Promise<void> {
    this.#waiting ??= newRound();
    const round = this.#waiting;
    round.dueAt = Math.min(round.dueAt, notBefore === 'now' ? Number.NEGATIVE_INFINITY : notBefore);
    round.isRationed ||= notBefore !== 'now';
    this.#advance();
    return round.done;
  }

  #advance(): void {
    const round = this.#waiting;
    if (!round || this.#isRunning) return;
    this.#cancelTimer?.();
    const now = this.#clock.now();
    if (round.dueAt > now) {
      this.#cancelTimer = this.#clock.after(round.dueAt - now, () => this.#advance());
      return;
    }
    this.#waiting = undefined;
    this.#isRunning = true;
    if (round.isRationed) this.askedAt = now;
    void this.#isDown().then((isDown) => {
      this.#isRunning = false;
      round.finish();
      // Nobody should sit through a second timeout to hear the same.
      if (isDown) {
        this.#waiting?.finish();
        this.#waiting = undefined;
      }
      this.#advance();
    });
  }
}

function newRound(): Round {
  let finish = () => {};
  const done = new Promise<void>((resolve) => {
    finish = resolve;
  });
  return { done, finish, dueAt: Number.POSITIVE_INFINITY, isRationed: false };
}
