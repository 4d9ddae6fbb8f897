import { Failure } from '../../shared/failure.ts';
import type { Clock } from '../clock.ts';
import { extend, type Streak } from './schedule.ts';

export const NEVER = Number.POSITIVE_INFINITY;

/** A task that runs again and again, one run at a time. The end of each run decides when the next is due. */
export abstract class Repeater<Result> {
  /** Set while runs fail. */
  streak?: Streak;
  /** Timers may stand still while the Mac sleeps, so none is trusted for longer than this. */
  protected abstract readonly longestTimerMs: number;
  protected isRunning = false;
  protected readonly stopped = new AbortController();
  #dueAt = NEVER;
  #cancelTimer?: () => void;

  constructor(protected readonly clock: Clock) {}

  protected abstract run(): Promise<Result>;

  /** These two return the time of the next run. */
  protected abstract worked(result: Result, hadFailed: boolean): number;
  protected abstract failed(streak: Streak): number;

  /** Zero during a run. */
  get dueInMs(): number {
    return this.isRunning ? 0 : Math.max(0, this.#dueAt - this.clock.now());
  }

  stop(): void {
    this.stopped.abort();
    this.#cancelTimer?.();
  }

  /** Asks for a run that begins no later than `time`, or else right after the one in progress. */
  protected runBy(time: number): void {
    this.#dueAt = Math.min(this.#dueAt, time);
    if (this.isRunning || this.stopped.signal.aborted || this.#dueAt === NEVER) return;
    this.#cancelTimer?.();
    const { dueInMs } = this;
    if (dueInMs === 0) void this.#runOnce();
    else this.#cancelTimer = this.clock.after(Math.min(dueInMs, this.longestTimerMs), () => this.runBy(NEVER));
  }

  async #runOnce(): Promise<void> {
    const startedAt = this.clock.now();
    this.#dueAt = NEVER;
    this.isRunning = true;
    const result = await this.run().catch(Failure.from);
    this.isRunning = false;
    if (this.stopped.signal.aborted) return;

    const before = this.streak;
    if (result instanceof Failure) {
      this.streak = extend(before, result, startedAt);
      this.runBy(this.failed(this.streak));
    } else {
      this.streak = undefined;
      this.runBy(this.worked(result, before !== undefined));
    }
  }
}
