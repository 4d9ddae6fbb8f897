import type { Authorization, Login } from '../../shared/auth/login.ts';
import { Failure } from '../../shared/failure.ts';
import { LIMITS, SECOND } from '../../shared/limits.ts';
import type { Clock } from '../clock.ts';
import { earliestRetry, extend, retryTime, type Streak, type Timing } from './schedule.ts';

/** Timers may stand still while the Mac sleeps, so none is trusted for longer than this. */
const LONGEST_TIMER_MS = 3 * SECOND;

export interface RenewalObserver {
  /** Returns how long to wait before the next handshake. */
  worked(auth: Authorization, hadFailed: boolean): number;
  failed(failure: Failure): void;
}

/** The handshakes of one login, one at a time. */
export class Renewal {
  /** Set while handshakes fail. */
  streak?: Streak;
  readonly #clock: Clock;
  readonly #random: () => number;
  readonly #observer: RenewalObserver;
  readonly #waiters = new Set<() => void>();
  #dueAt = Number.NEGATIVE_INFINITY;
  #isRunning = false;
  #isStopped = false;
  #cancelTimer?: () => void;

  constructor(
    readonly login: Login,
    { clock, random }: Timing,
    observer: RenewalObserver,
  ) {
    this.#clock = clock;
    this.#random = random;
    this.#observer = observer;
  }

  get dueInMs(): number {
    return Math.max(0, this.#dueAt - this.#clock.now());
  }

  /** Makes the next handshake due at once, or as soon as the server's Retry-After allows. */
  runNow(): void {
    this.#dueAt = this.streak ? earliestRetry(this.streak, 0) : this.#clock.now();
    this.advance();
  }

  /** Brings the next handshake forward as far as is allowed. Returns whether one is running, or begins within `soonMs`. */
  hurry(soonMs: number): boolean {
    if (this.#isStopped) return false;
    const now = this.#clock.now();
    const allowedAt = this.streak ? earliestRetry(this.streak, LIMITS.handshakeGapMs) : now;
    if (allowedAt <= now + soonMs) this.#dueAt = Math.min(this.#dueAt, allowedAt);
    this.advance();
    return this.#isRunning || this.dueInMs <= soonMs;
  }

  /** Resolves when the running or the next handshake has ended, or after `mostMs`. */
  ended(mostMs: number): Promise<void> {
    return new Promise((resolve) => {
      const wake = () => {
        cancel();
        this.#waiters.delete(wake);
        resolve();
      };
      const cancel = this.#clock.after(mostMs, wake);
      this.#waiters.add(wake);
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
    if (dueInMs > 0) this.#cancelTimer = this.#clock.after(Math.min(dueInMs, LONGEST_TIMER_MS), () => this.advance());
    else void this.#run();
  }

  async #run(): Promise<void> {
    const startedAt = this.#clock.now();
    this.#isRunning = true;
    const result = await this.login.open().catch(Failure.from);
    if (this.#isStopped) return;
    if (result instanceof Failure) this.#failed(result, startedAt);
    else this.#worked(result);
    this.#isRunning = false;
    this.#wake();
    this.advance();
  }

  #failed(failure: Failure, startedAt: number): void {
    this.streak = extend(this.streak, failure, startedAt);
    this.#dueAt = retryTime(this.streak, this.#random());
    this.#observer.failed(failure);
  }

  #worked(auth: Authorization): void {
    const hadFailed = this.streak !== undefined;
    this.streak = undefined;
    const delayMs = this.#observer.worked(auth, hadFailed);
    this.#dueAt = this.#clock.now() + delayMs;
  }

  #wake(): void {
    for (const wake of this.#waiters) wake();
  }
}
