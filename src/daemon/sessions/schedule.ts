// When to try again, as pure arithmetic. `chance` is uniform in [0, 1).

import type { Failure } from '../../shared/failure.ts';
import { MINUTE, SECOND } from '../../shared/limits.ts';
import type { Clock } from '../clock.ts';

/** Between failed handshakes, and between health checks of an upstream that is down. A fleet must not flood it. */
const BACKOFF_MS = { first: 125, shortOutage: 4 * SECOND, longOutage: 30 * SECOND };
const SHORT_OUTAGE_MS = 2 * MINUTE;

/** Tests and the fleet's simulation replace these. */
export interface Timing {
  clock: Clock;
  random: () => number;
}

/** A run of failures with no success between them. */
export interface Streak {
  failure: Failure;
  count: number;
  since: number;
  lastAttemptAt: number;
}

export function extend(streak: Streak | undefined, failure: Failure, attemptAt: number): Streak {
  return { failure, count: (streak?.count ?? 0) + 1, since: streak?.since ?? attemptAt, lastAttemptAt: attemptAt };
}

/** Counted from the start of the last attempt, so that a hung one does not add its timeout to the wait. */
export function retryTime(streak: Streak, chance: number): number {
  const { first, shortOutage, longOutage } = BACKOFF_MS;
  const isShort = streak.lastAttemptAt - streak.since < SHORT_OUTAGE_MS;
  const backoffMs = Math.min(first * 2 ** streak.count, isShort ? shortOutage : longOutage);
  return earliestRetry(streak, backoffMs * (0.5 + 0.5 * chance));
}

/** `gapMs` after the last attempt began, or later if the server has asked for that. */
export function earliestRetry({ failure, lastAttemptAt }: Streak, gapMs: number): number {
  return lastAttemptAt + Math.max(gapMs, Math.min(failure.retryAfterMs ?? 0, BACKOFF_MS.longOutage));
}
