// Whether a request is sent again, where to, and when. Nothing else decides that, and this changes nothing.
import { LIMITS } from '../limits.ts';
import type { History } from './history.ts';
import type { FailureKind, Outcome, Timeouts } from './request.ts';
import type { Upstream } from './upstream.ts';

export interface Situation {
  /** Where it may go, in order of preference. */
  candidates: Upstream[];
  /** Harmless to act on twice. */
  isRepeatable: boolean;
  /** Every byte of the upload can still be sent, and the receiver can take another reply. */
  canStartOver: boolean;
  /** `resuming` once the receiver has had a head; `under way` while a pull or push is. */
  urgency: 'idle' | 'under way' | 'resuming';
  /** Another upstream would have to send a large part of the download again. */
  isCostlyToMove: boolean;
  /** Its download can go on without it. */
  isPiece?: boolean;
  timeouts: Timeouts;
}

export interface Send {
  is: 'send';
  upstream: Upstream;
  stallMs: number;
  mayAskForRange: boolean;
}

export interface Wait {
  is: 'wait';
  ms: number;
  isOutage: boolean;
}

export type Step = Send | Wait | { is: 'give up' };

const GIVE_UP = { is: 'give up' } as const;

const NOT_ACTED_ON: FailureKind[] = ['unsent', 'credential refused', 'session lost', 'unauthorized'];

/** A session can be lost again while it is renewed, by a second restart. A route's own 401 will not change. */
const MOST_REPLAYS = { 'session lost': 3, unauthorized: 1 };
const MOST_STALE = 2;
/** Each may read gigabytes, to break at the same place again. */
const MOST_REREADS = 3;

export function nextStep(situation: Situation, history: History, now: number): Step {
  const { last } = history;
  const usable = usableOf(situation.candidates.filter((upstream) => !history.lacking.includes(upstream)));
  const [best] = usable;
  if (!best) return GIVE_UP;
  if (!last) return send(best, situation, history);

  const mayHaveActed = !NOT_ACTED_ON.includes(last.kind);
  if (!situation.canStartOver || (mayHaveActed && !situation.isRepeatable)) return GIVE_UP;
  if (last.kind === 'changed' || history.rereads >= MOST_REREADS) return GIVE_UP;

  const same = usable.includes(last.upstream) ? last.upstream : best;
  if (last.kind === 'stale' && history.stale <= MOST_STALE) return send(same, situation, history);
  if (last.kind === 'session lost' || last.kind === 'unauthorized') {
    if (history.replays <= MOST_REPLAYS[last.kind]) return send(same, situation, history);
    if (situation.urgency !== 'resuming') return GIVE_UP;
  }
  if (situation.isPiece && !last.hasProgressed) return GIVE_UP;
  if (last.kind === 'range ignored') return send(same, situation, history);
  // The reply may only be slow, so an upstream that is up gets ever longer. The idle timeout ends that.
  if (last.kind === 'stalled' && best.health !== 'down') {
    const other = usable[(usable.indexOf(last.upstream) + 1) % usable.length] ?? best;
    return send(last.hasProgressed && situation.isCostlyToMove ? same : other, situation, history);
  }

  const askedMs = (upstream: Upstream) => Math.max(0, (history.notBefore.get(upstream) ?? now) - now);
  const untried = usable.find((upstream) => !history.round.includes(upstream) && askedMs(upstream) === 0);
  if (untried) return send(untried, situation, history);

  // One upstream's error must not end the wait for another that was lost.
  const isOutage = best.health === 'down' || history.asked.some(({ health }) => health === 'down');
  const leastMs = Math.min(...usable.map(askedMs));
  if (now + leastMs >= deadline(situation, history, last, isOutage)) return GIVE_UP;
  const { least, most } = LIMITS.retryPauseMs;
  return { is: 'wait', ms: Math.max(leastMs, least, Math.min((now - history.since) / 4, most)), isOutage };
}

/** Those that are down get the request only when all are. */
function usableOf(candidates: Upstream[]): Upstream[] {
  const having = (wanted: Upstream['health']) => candidates.filter(({ health }) => health === wanted);
  const usable = candidates.length > 1 ? [...having('up'), ...having('unknown')] : [];
  return usable.length > 0 ? usable : candidates;
}

function send(upstream: Upstream, { timeouts }: Situation, { stalls, last }: History): Send {
  const stallMs = timeouts.stallMs * 2 ** (upstream.health === 'down' ? 0 : stalls);
  return { is: 'send', upstream, stallMs, mayAskForRange: last?.kind !== 'range ignored' };
}

function deadline({ urgency, timeouts }: Situation, history: History, last: Outcome, isOutage: boolean): number {
  const { since, outageSeenAt = Number.NEGATIVE_INFINITY } = history;
  const [short, long] = [since + timeouts.graceMs, since + Math.max(timeouts.graceMs, timeouts.outageMs)];
  // Giving up would throw away all that the client has been sent.
  if (urgency === 'resuming') return long;
  if (urgency === 'under way') {
    // A CI job fails if any one of its requests does, so it waits for whatever is likely to pass.
    if (isOutage || last.retryAfterMs || last.kind === 'unsent') return long;
    return Math.max(short, Math.min(long, outageSeenAt + timeouts.settlingMs));
  }
  // Nothing is lost, and a person may be waiting: Anka's own error is passed on at once.
  if (last.kind === 'error' && !isOutage) return since;
  // The grace counts from the start of an outage, so that later requests fail at once.
  return Math.min(since, last.upstream.failingSince ?? since) + timeouts.graceMs;
}
