import type { KeyCommand } from '../../shared/auth/key-command.ts';
import type { Key } from '../../shared/auth/private-key.ts';
import type { Failure } from '../../shared/failure.ts';
import { MINUTE, SECOND } from '../../shared/limits.ts';
import { NEVER, Repeater } from './repeater.ts';
import { retryTime, type Streak, type Timing } from './schedule.ts';

/** Between runs that fail, or whose key is refused. A secret store takes far less load than Anka. */
const FIRST_PAUSE_MS = 15 * SECOND;
const LONGEST_PAUSE_MS = 5 * MINUTE;

interface Owner extends Timing {
  /** Called at the end of each run. */
  onRun(failure?: Failure): void;
}

/**
 * Decides when a key command runs: at intervals, after a failed run, and when a server refuses the key. A whole fleet
 * asks one secret store, so each of these has a bounded rate. It only fetches keys; a `SessionKeeper` tries them.
 */
export class KeyRefresher extends Repeater<Key> {
  /** What the last run that worked gave. */
  latest?: Key;
  intervalMs = NEVER;
  /** A reload or a refusal waits for a run that has not ended. */
  isAwaited = false;
  protected readonly longestTimerMs = MINUTE;
  #refusals = { runs: 0, lastAt: -NEVER, nextRunAt: -NEVER };

  constructor(
    readonly command: Pick<KeyCommand, 'identity' | 'run'>,
    private readonly owner: Owner,
  ) {
    super(owner.clock);
  }

  /** All who ask during one run share the next. */
  refresh(): void {
    this.isAwaited = true;
    this.runBy(this.clock.now());
  }

  /** A server has refused the key. The store may have a better one, unless it was asked for that too recently. */
  refused(): void {
    const refusals = this.#refusals;
    const now = this.clock.now();
    if (now - refusals.lastAt > LONGEST_PAUSE_MS) refusals.runs = 0;
    refusals.lastAt = now;
    if (this.isRunning) {
      this.isAwaited = true;
    } else if (now >= refusals.nextRunAt) {
      refusals.runs++;
      refusals.nextRunAt = now + this.#pauseMs(refusals.runs);
      this.refresh();
    }
  }

  protected run(): Promise<Key> {
    return this.command.run(this.stopped.signal);
  }

  protected worked(key: Key): number {
    this.latest = key;
    this.#ended();
    return this.clock.now() + this.#usualDelayMs();
  }

  protected failed(streak: Streak): number {
    this.#ended(streak.failure);
    // Without a key the node is down, so it asks as often as it would ask a server that is down.
    if (!this.latest) return retryTime(streak, this.owner.random());
    return this.clock.now() + Math.min(this.#usualDelayMs(), this.#pauseMs(streak.count));
  }

  #ended(failure?: Failure): void {
    // A reload during this run has asked for another.
    this.isAwaited = this.dueInMs === 0;
    this.owner.onRun(failure);
  }

  /** Never longer than the interval, so that an operator knows when the whole fleet has asked. */
  #usualDelayMs(): number {
    return this.intervalMs * (0.75 + 0.25 * this.owner.random());
  }

  #pauseMs(runs: number): number {
    return Math.min(FIRST_PAUSE_MS * 2 ** (runs - 1), LONGEST_PAUSE_MS) * (0.5 + 0.5 * this.owner.random());
  }
}
