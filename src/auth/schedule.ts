// When to renew and when to try again, as pure arithmetic. `chance` is uniform in [0, 1).

import type { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';

/** A run of failures with no success between them. */
export interface Streak {
  failure: Failure;
  count: number;
  since: number;
  lastAttemptAt: number;
}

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
export function retryTime(streak: Streak, chance: number): number {
  const { first, shortOutage, longOutage } = LIMITS.backoffMs;
  const isShort = streak.lastAttemptAt - streak.since < LIMITS.shortOutageMs;
  const backoffMs = Math.min(first * 2 ** streak.count, isShort ? shortOutage : longOutage);
  return earliestRetry(streak, backoffMs * (0.5 + 0.5 * chance));
}

/** `gapMs` after the last attempt began, or later if the server has asked for that. */
export function earliestRetry({ failure, lastAttemptAt }: Streak, gapMs: number): number {
  return lastAttemptAt + Math.max(gapMs, Math.min(failure.retryAfterMs ?? 0, LIMITS.backoffMs.longOutage));
}
