// When to renew and when to try again, as pure arithmetic. `chance` is uniform in [0, 1).
import type { Failure } from '../failure.ts';

/** A run of failures with no success between them. */
export interface Streak {
  failure: Failure;
  count: number;
  since: number;
  lastAttemptAt: number;
}

const SHORT_OUTAGE_MS = 120_000;

/** A wide window, so that nodes that started together drift apart, and early, to leave time for retries. */
export function renewalDelay(lifetimeMs: number, chance: number): number {
  return lifetimeMs * (0.4 + 0.35 * chance);
}

/** The margin covers the time between our check and the server's. */
export function isFresh(ageMs: number, lifetimeMs: number): boolean {
  return ageMs < lifetimeMs * 0.9;
}

export function extend(streak: Streak | undefined, failure: Failure, attemptAt: number): Streak {
  return { failure, count: (streak?.count ?? 0) + 1, since: streak?.since ?? attemptAt, lastAttemptAt: attemptAt };
}

/** Counted from the start of the last attempt, so that a hung one does not add its timeout to the wait. */
export function retryTime({ count, since, lastAttemptAt }: Streak, chance: number): number {
  const ceiling = lastAttemptAt - since < SHORT_OUTAGE_MS ? 4000 : 30_000;
  return lastAttemptAt + Math.min(125 * 2 ** count, ceiling) * (0.5 + 0.5 * chance);
}

/** Impatient at first, to notice soon that a hang is over. Patient later, in case the server is merely slow. */
export function callTimeout(streak: Streak | undefined): number {
  return streak && streak.lastAttemptAt - streak.since > 30_000 ? 10_000 : 3000;
}
