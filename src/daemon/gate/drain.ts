import { Failure } from '../../shared/failure.ts';
import { LIMITS, SECOND } from '../../shared/limits.ts';
import type { Exchange } from '../bodies/exchange.ts';
import type { Clock } from '../clock.ts';
import type { Activity } from '../forward/activity.ts';

/** An empty poll takes 10 s, and launchd kills the process 10 s after the drain timeout. So the last poll is... */
const LAST_POLL_BEFORE_MS = SECOND;
/** ...forwarded that long before the timeout, and waited for until this long after it. */
const LAST_POLL_AFTER_MS = 9.5 * SECOND;
const DRAIN_CHECK_MS = 20;

export const SHUTTING_DOWN = new Failure('draining', 'the proxy is shutting down', 'try again shortly');

type Request = Pick<Exchange, 'listener' | 'method' | 'path'>;

/** A poll may have reserved a task, which is lost if the poll is cut. */
const isPoll = ({ listener, method, path }: Request) =>
  listener === 'queue' && method === 'GET' && path.startsWith('/queue/');

/**
 * Finds the moment at which the process can end. While a pull or push goes on, everything is served. After that, new
 * polls are held back until the forwarded ones have their answers, because an agent would otherwise poll for ever.
 */
export class Drain {
  readonly #running: Exchange[];
  readonly #activity: Activity;
  readonly #clock: Clock;
  readonly #endAt: number;
  #isOver = false;

  constructor(running: Exchange[], activity: Activity, timeoutMs: number, clock: Clock) {
    this.#running = running;
    this.#activity = activity;
    this.#clock = clock;
    this.#endAt = clock.now() + timeoutMs;
  }

  async finished(): Promise<void> {
    while (!this.#isOver && !this.#canEnd()) await this.#tick();
    this.#isOver = true;
  }

  /** Resolves when the requests that were held back have been refused. */
  async end(): Promise<void> {
    this.#isOver = true;
    await this.#tick();
  }

  /** Resolves when the request may go on, or with the reason that it never will. */
  async admit(request: Request): Promise<Failure | undefined> {
    while (!this.#isOver && this.#mustHold(request)) await this.#tick();
    return this.#isOver ? SHUTTING_DOWN : undefined;
  }

  #canEnd(): boolean {
    const overdueMs = this.#clock.now() - this.#endAt;
    if (this.#running.some(isPoll)) return overdueMs >= LAST_POLL_AFTER_MS;
    if (overdueMs >= 0) return true;
    return this.#running.length === 0 && !this.#isBusy();
  }

  #mustHold(request: Request): boolean {
    if (isPoll(request)) {
      const isTooLateToFinish = this.#clock.now() >= this.#endAt - LAST_POLL_BEFORE_MS;
      return isTooLateToFinish || !this.#isBusy();
    }
    // The process is about to end, so a new pull or push should not begin.
    const isAboutToEnd = !this.#isBusy() && !this.#running.some(isPoll);
    return request.listener === 'registry' && isAboutToEnd;
  }

  /** True during a pull or push, which includes its pauses and its slow last request. */
  #isBusy(): boolean {
    const { drainQuietMs, slowRequestMs } = LIMITS;
    const isSlow = (exchange: Exchange) => !isPoll(exchange) && performance.now() - exchange.startedAt > slowRequestMs;
    return this.#activity.hasTransferWithin(drainQuietMs) || this.#running.some(isSlow);
  }

  #tick(): Promise<void> {
    return new Promise((resolve) => this.#clock.after(DRAIN_CHECK_MS, resolve));
  }
}
