import type { Failure } from '../../shared/failure.ts';
import type { Upstream } from '../upstreams/upstream.ts';
import type { Outcome } from './outcome.ts';

/** A request's failed attempts since its client last got something. */
export interface History {
  readonly last?: Outcome;
  /** When the first of them failed. It means nothing until there is a `last`. */
  readonly since: number;
  /** What broke the download off. */
  readonly cause?: Failure;
  /** Every upstream that has been asked. */
  readonly asked: readonly Upstream[];
  /** Those that have been asked since the last pause. */
  readonly round: readonly Upstream[];
  /** Those that do not have the file. */
  readonly lacking: readonly Upstream[];
  /** The time before which each upstream has asked, by Retry-After, not to be tried again. */
  readonly notBefore: ReadonlyMap<Upstream, number>;
  /** The attempts of this round that ended in a 401. */
  readonly replays: number;
  /** The attempts of this round that were stale. */
  readonly stale: number;
  readonly stalls: number;
  /** How often the download was read again from its start, and broke before it got further. */
  readonly rereads: number;
  readonly hasPaused: boolean;
  /** When the last pause for an outage ended. */
  readonly outageSeenAt?: number;
}

export const NO_ATTEMPTS: History = {
  since: 0,
  asked: [],
  round: [],
  lacking: [],
  notBefore: new Map(),
  replays: 0,
  stale: 0,
  stalls: 0,
  rereads: 0,
  hasPaused: false,
};

export function afterAttempt(history: History, last: Outcome, now: number): History {
  const { kind, upstream, retryAfterMs, hasProgressed, isReread } = last;
  if (hasProgressed) return { ...NO_ATTEMPTS, last, since: now, cause: last.failure, asked: [upstream] };
  const plus = (count: number, isOneMore = false) => (isOneMore ? count + 1 : count);
  return {
    ...history,
    last,
    since: history.last ? history.since : now,
    asked: [...new Set([...history.asked, upstream])],
    round: [...history.round, upstream],
    lacking: kind === 'not found' ? [...history.lacking, upstream] : history.lacking,
    notBefore: retryAfterMs ? new Map(history.notBefore).set(upstream, now + retryAfterMs) : history.notBefore,
    replays: plus(history.replays, kind === 'session lost' || kind === 'unauthorized'),
    stale: plus(history.stale, kind === 'stale'),
    stalls: plus(history.stalls, kind === 'stalled'),
    rereads: plus(history.rereads, kind === 'broken' && isReread),
  };
}

export function afterPause(history: History, wasOutage: boolean, now: number): History {
  const outageSeenAt = wasOutage ? now : history.outageSeenAt;
  return { ...history, round: [], replays: 0, stale: 0, hasPaused: true, outageSeenAt };
}
