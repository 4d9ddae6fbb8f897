// How attempts end, and what a request remembers of them.
import type { IncomingMessage } from 'node:http';
import type { Failure } from '../../shared/failure.ts';
import type { Connection } from '../../shared/net/connection.ts';
import type { Upstream } from '../upstreams/upstream.ts';

/** The ways in which an attempt can end without delivering a reply. */
export const OUTCOME_KINDS = [
  // No connection or no session could be had, for a reason that may pass.
  'unsent',
  // The upstream refuses the credential, so nothing was sent.
  'credential refused',
  // The reply was 401, and the health check agrees that the session is dead.
  'session lost',
  // The reply was 401, although the session works on other routes.
  'unauthorized',
  // A pooled connection had closed, or an odd reply came just before an outage ended.
  'stale',
  // There was no reply, a gateway's error, or a body that broke off.
  'broken',
  // Too little arrived within the stall timeout.
  'stalled',
  // Something else answered in Anka's place.
  'outage',
  // The reply was 408, 429 or 5xx, from an upstream that is up.
  'error',
  // This upstream lacks a file that another may have.
  'not found',
  // A request for the rest of a download got something else, perhaps an error such as 416. Asking for the whole may still work.
  'range ignored',
  // The reply cannot continue what the client has.
  'changed',
] as const;

export type OutcomeKind = (typeof OUTCOME_KINDS)[number];

export const is401 = (kind: OutcomeKind) => kind === 'session lost' || kind === 'unauthorized';

/** A reply whose body has not been read, and its connection. */
export interface OpenReply {
  connection: Connection;
  reply: IncomingMessage;
}

/** How an attempt ended, if it did not deliver. */
export interface Outcome {
  kind: OutcomeKind;
  upstream: Upstream;
  /** What to tell the client if this was the last attempt. */
  failure: Failure;
  /** The upstream's own error. If nothing better comes, the client gets this in place of `failure`. */
  held?: OpenReply;
  retryAfterMs?: number;
  /** True if the download began, or the client got more of it. */
  hasProgressed?: boolean;
  /** True if the attempt read again what the client already had. */
  isReread?: boolean;
}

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
    replays: plus(history.replays, is401(kind)),
    stale: plus(history.stale, kind === 'stale'),
    stalls: plus(history.stalls, kind === 'stalled'),
    rereads: plus(history.rereads, kind === 'broken' && isReread),
  };
}

export function afterPause(history: History, wasOutage: boolean, now: number): History {
  const outageSeenAt = wasOutage ? now : history.outageSeenAt;
  return { ...history, round: [], replays: 0, stale: 0, hasPaused: true, outageSeenAt };
}
