// The one place that decides whether a request is sent again, where to, and when. It has no side effects.
import { LIMITS } from '../../shared/limits.ts';
import type { Upstream } from '../upstreams/upstream.ts';
import { type History, is401, type Outcome, type OutcomeKind } from './history.ts';
import type { Timeouts } from './request.ts';

/** The pause between two rounds of attempts grows from the one to the other. */
const RETRY_PAUSE_MS = { least: 50, most: 500 };

export interface Situation {
  /** Where the request may go, in order of preference. */
  candidates: Upstream[];
  /** True if it is harmless for an upstream to act on it twice. */
  isRepeatable: boolean;
  /** True if every byte of the upload can still be sent, and the download can take another reply. */
  canStartOver: boolean;
  /** It is `resuming` once a reply has been chosen for the client. Before that, it is `under way` during a pull or push. */
  urgency: 'idle' | 'under way' | 'resuming';
  /** Set if a download should stay with this upstream, which can send just its rest. Any other would have to start over. */
  home?: Upstream;
  beganAt: number;
  timeouts: Timeouts;
}

export interface Send {
  is: 'send';
  upstream: Upstream;
  stallMs: number;
  mayAskForRest: boolean;
}

export interface Wait {
  is: 'wait';
  ms: number;
  isOutage: boolean;
}

export type Step = Send | Wait | { is: 'give up' };

const GIVE_UP = { is: 'give up' } as const;

const NOT_ACTED_ON: OutcomeKind[] = ['unsent', 'credential refused', 'session lost', 'unauthorized'];

/** A session can be lost again while it is renewed, by a second restart. A route's own 401 will not change. */
const MOST_REPLAYS = { 'session lost': 3, unauthorized: 1 };
const MOST_STALE = 2;
/** Each may read gigabytes, only to break at the same place again. */
const MOST_REREADS = 3;

export function nextStep(situation: Situation, history: History, now: number): Step {
  const { last } = history;
  const usable = usableUpstreams(situation, history, now);
  const [best] = usable;
  if (!best) return GIVE_UP;
  if (!last) return send(best, situation, history);
  if (isHopeless(situation, history, last)) return GIVE_UP;

  if (deservesAnotherTry(history, last)) {
    const same = usable.includes(last.upstream) ? last.upstream : best;
    return send(same, situation, history);
  }
  // The reply may only be slow, so upstreams that are up take turns, and get ever longer. The idle timeout ends that.
  if (last.kind === 'stalled' && best.health !== 'down') {
    const following = usable[usable.indexOf(last.upstream) + 1] ?? best;
    return send(following, situation, history);
  }
  const untried = usable.find((each) => !history.round.includes(each) && askedPauseMs(each, history, now) === 0);
  if (untried) return send(untried, situation, history);

  // One upstream's error must not end the wait for another that is down.
  const isOutage = best.health === 'down' || history.asked.some(({ health }) => health === 'down');
  const askedMs = Math.min(...usable.map((each) => askedPauseMs(each, history, now)));
  if (now + askedMs >= deadline(situation, history, last, isOutage)) return GIVE_UP;
  return { is: 'wait', ms: Math.max(askedMs, ownPauseMs(history, now)), isOutage };
}

/** In order of preference. Those that are down get the request only when all are. */
function usableUpstreams(situation: Situation, history: History, now: number): Upstream[] {
  if (situation.home && staysHome(situation, situation.home, history, now)) return [situation.home];
  const candidates = situation.candidates.filter((upstream) => !history.lacking.includes(upstream));
  const up = candidates.filter(({ health }) => health === 'up');
  const unknown = candidates.filter(({ health }) => health === 'unknown');
  return up.length + unknown.length > 0 ? [...up, ...unknown] : candidates;
}

/** Moving costs about the time that the download has taken so far, so it is worth waiting that long instead. */
function staysHome({ beganAt, timeouts }: Situation, home: Upstream, history: History, now: number): boolean {
  if (!history.last) return true;
  if (history.lacking.includes(home)) return false;
  const movingCostMs = Math.max(history.since - beganAt, LIMITS.leastPatienceMs);
  // The other half of the outage wait is left for the other upstreams.
  const patienceMs = Math.min(movingCostMs, timeouts.outageMs / 2);
  return now + askedPauseMs(home, history, now) < history.since + patienceMs;
}

function isHopeless(situation: Situation, history: History, { kind }: Outcome): boolean {
  const mayHaveActed = !NOT_ACTED_ON.includes(kind);
  if (!situation.canStartOver || (mayHaveActed && !situation.isRepeatable)) return true;
  if (kind === 'changed' || history.rereads >= MOST_REREADS) return true;
  return is401(kind) && history.replays > MOST_REPLAYS[kind] && situation.urgency !== 'resuming';
}

/** After these outcomes the same upstream is likely to do better at once. */
function deservesAnotherTry(history: History, { kind }: Outcome): boolean {
  if (kind === 'stale') return history.stale <= MOST_STALE;
  if (is401(kind)) return history.replays <= MOST_REPLAYS[kind];
  return kind === 'range ignored';
}

function send(upstream: Upstream, { timeouts }: Situation, { stalls, last }: History): Send {
  const doublings = upstream.health === 'down' ? 0 : stalls;
  const stallMs = timeouts.stallMs * 2 ** doublings;
  return { is: 'send', upstream, stallMs, mayAskForRest: last?.kind !== 'range ignored' };
}

/** What is left of the pause that an upstream has asked for by Retry-After. */
function askedPauseMs(upstream: Upstream, { notBefore }: History, now: number): number {
  return Math.max(0, (notBefore.get(upstream) ?? now) - now);
}

/** The pause grows with the time for which the request has been failing. */
function ownPauseMs({ since }: History, now: number): number {
  const { least, most } = RETRY_PAUSE_MS;
  return Math.min(Math.max((now - since) / 4, least), most);
}

/** The time at which the request stops waiting. */
function deadline({ urgency, timeouts }: Situation, history: History, last: Outcome, isOutage: boolean): number {
  const { since, outageSeenAt = Number.NEGATIVE_INFINITY } = history;
  const afterShortWait = since + timeouts.graceMs;
  const afterLongWait = since + Math.max(timeouts.graceMs, timeouts.outageMs);
  // Giving up would fail a download that has begun, and throw away all that the client has of it.
  if (urgency === 'resuming') return afterLongWait;
  if (urgency === 'under way') {
    // A CI job fails if any one of its requests does, so it waits for whatever is likely to pass.
    if (isOutage || last.retryAfterMs || last.kind === 'unsent') return afterLongWait;
    const afterSettling = Math.min(outageSeenAt + timeouts.settlingMs, afterLongWait);
    return Math.max(afterShortWait, afterSettling);
  }
  // Nothing is lost, and a person may be waiting, so Anka's own error gets no wait at all.
  if (last.kind === 'error' && !isOutage) return since;
  // The short wait counts from the start of an outage, so that later requests fail at once.
  return Math.min(since, last.upstream.failingSince ?? since) + timeouts.graceMs;
}
