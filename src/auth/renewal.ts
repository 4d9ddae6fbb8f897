import type { Clock } from '../clock.ts';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { Login, Pass } from './login.ts';
import { earliestRetry, extend, retryTime, type Streak } from './schedule.ts';

export interface Outcomes {
  /** Returns how long to wait before the next handshake. */
  worked(pass: Pass, hadFailed: boolean): number;
  failed(failure: Failure): void;
}

/** The handshakes of one login, one at a time. */
export class Renewal {
  streak?: Streak;
  readonly #clock: Clock;
  readonly #random: () => number;
  readonly #outcomes: Outcomes;
  readonly #waiters = new Set<() => void>();
  #dueAt = Number.NEGATIVE_INFINITY;
  #isRunning = false;
  #isStopped = false;
  #cancelTimer?: () => void;

  constructor(
    readonly login: Login,
    { clock, random }: { clock: Clock; random: () => number },
    outcomes: Outcomes,
  ) {
    this.#clock = clock;
    this.#random = random;
    this.#outcomes = outcomes;
  }

  get dueInMs(): number {
    return Math.max(0, this.#dueAt - this.#clock.now());
  }

  runNow(): void {
    this.#dueAt = this.streak ? earliestRetry(this.streak, 0) : Number.NEGATIVE_INFINITY;
    this.advance();
  }

  /** Resolves when the next handshake has ended, after `waitMs` at the latest, or at once if none is allowed yet. */
  async hurry(waitMs: number): Promise<void> {
    const now = this.#clock.now();
    if (!this.streak || earliestRetry(this.streak, LIMITS.handshakeGapMs) <= now)
      this.#dueAt = Math.min(this.#dueAt, now);
    if ((this.#dueAt > now && !this.#isRunning) || this.#isStopped) return;
    await new Promise<void>((resolve) => {
      const wake = () => {
        cancel();
        this.#waiters.delete(wake);
        resolve();
      };
      const cancel = this.#clock.after(waitMs, wake);
      this.#waiters.add(wake);
      this.advance();
    });
  }

  stop(): void {
    this.#isStopped = true;
    this.#cancelTimer?.();
    this.#wake();
  }

  /** The only place where a handshake starts. */
  advance(): void {
    if (this.#isRunning || this.#isStopped) return;
    this.#cancelTimer?.();
    const { dueInMs } = this;
    if (dueInMs > 0)
      this.#cancelTimer = this.#clock.after(Math.min(dueInMs, LIMITS.longestTimerMs), () => this.advance());
    else void this.#run();
  }

  async #run(): Promise<void> {
    const startedAt = this.#clock.now();
    this.#isRunning = true;
    const outcome = await this.login.open().catch(Failure.from);
    if (this.#isStopped) return;
    if (outcome instanceof Failure) {
      this.streak = extend(this.streak, outcome, startedAt);
      this.#dueAt = retryTime(this.streak, this.#random());
      this.#outcomes.failed(outcome);
    } else {
      const hadFailed = this.streak !== undefined;
      this.streak = undefined;
      this.#dueAt = this.#clock.now() + this.#outcomes.worked(outcome, hadFailed);
    }
    this.#isRunning = false;
    this.#wake();
    this.advance();
  }

  #wake(): void {
    for (const wake of this.#waiters) wake();
  }
}
