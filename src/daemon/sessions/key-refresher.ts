import { EventEmitter } from 'node:events';
import type { KeyCommand } from '../../shared/auth/key-command.ts';
import { isSameKey, type Key } from '../../shared/auth/private-key.ts';
import { Failure } from '../../shared/failure.ts';
import {
  extend,
  LONGEST_STORE_PAUSE_MS,
  refreshDelay,
  retryTime,
  type Streak,
  storePause,
  type Timing,
} from './schedule.ts';

interface Events {
  /** `latest` may be a key that the servers have not been offered. */
  changed: [];
  failed: [Failure];
}

/**
 * Decides when a key command runs: at intervals, after a failed run, and when a server refuses the key. A whole fleet
 * asks one secret store, so each of these has a bounded rate. It only fetches keys; a `SessionKeeper` tries them.
 */
export class KeyRefresher extends EventEmitter<Events> {
  /** What the last run that worked gave. */
  latest?: Key;
  /** Unset, the command does not run at intervals. */
  intervalMs?: number;
  readonly #timing: Timing;
  readonly #stopped = new AbortController();
  #failures?: Streak;
  #refusals = { runs: 0, lastAt: Number.NEGATIVE_INFINITY, nextRunAt: Number.NEGATIVE_INFINITY };
  #running?: Promise<void>;
  #queued?: Promise<void>;
  #cancelTimer?: () => void;

  constructor(
    readonly command: Pick<KeyCommand, 'identity' | 'run'>,
    timing: Timing,
  ) {
    super();
    this.#timing = timing;
  }

  /** Set if the last run has failed. */
  get failure(): Failure | undefined {
    return this.#failures?.failure;
  }

  /** For a login that began before there was a key. It waits for a run in progress, but starts none. */
  async key(): Promise<Key> {
    await this.#running;
    if (this.latest) return this.latest;
    throw this.failure;
  }

  /** Resolves after a run that began after this call. All who ask during one run share the next. */
  refresh(): Promise<void> {
    if (!this.#running) return this.#start();
    this.#queued ??= this.#running.then(() => {
      this.#queued = undefined;
      return this.#running ?? this.#start();
    });
    return this.#queued;
  }

  /** A server has refused the key. Returns the run that may bring a better one, unless it is too soon for another. */
  refused(): Promise<void> | undefined {
    const { clock, random } = this.#timing;
    const refusals = this.#refusals;
    const now = clock.now();
    if (now - refusals.lastAt > LONGEST_STORE_PAUSE_MS) refusals.runs = 0;
    refusals.lastAt = now;
    if (this.#running || now < refusals.nextRunAt) return this.#running;
    refusals.runs++;
    refusals.nextRunAt = now + storePause(refusals.runs, random());
    return this.#start();
  }

  stop(): void {
    this.#stopped.abort();
    this.#cancelTimer?.();
    this.removeAllListeners();
  }

  #start(): Promise<void> {
    if (this.#stopped.signal.aborted) return Promise.resolve();
    this.#cancelTimer?.();
    this.#running = this.#run();
    return this.#running;
  }

  async #run(): Promise<void> {
    const result = await this.command.run(this.#stopped.signal).catch(Failure.from);
    this.#running = undefined;
    if (result instanceof Failure) this.#failed(result);
    else this.#worked(result);

    const delayMs = this.#nextDelayMs();
    if (delayMs === Number.POSITIVE_INFINITY || this.#stopped.signal.aborted) return;
    this.#cancelTimer = this.#timing.clock.after(delayMs, () => void this.#start());
  }

  #failed(failure: Failure): void {
    this.#failures = extend(this.#failures, failure, this.#timing.clock.now());
    this.emit('failed', failure);
  }

  #worked(key: Key): void {
    // The result of the very first run is no news, because the logins are waiting for it.
    const isNews = this.latest ? !isSameKey(this.latest, key) : this.#failures !== undefined;
    this.latest = key;
    this.#failures = undefined;
    if (isNews) this.emit('changed');
  }

  #nextDelayMs(): number {
    const chance = this.#timing.random();
    const failures = this.#failures;
    const usualMs = refreshDelay(this.intervalMs ?? Number.POSITIVE_INFINITY, chance);
    if (!failures) return usualMs;
    // Without a key the node is down, so it asks as often as it would ask a server that is down.
    if (!this.latest) return retryTime(failures, chance) - failures.lastAttemptAt;
    return Math.min(usualMs, storePause(failures.count, chance));
  }
}
