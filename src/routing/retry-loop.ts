import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { formatDuration } from '../units.ts';
import { attempt, deliver } from './attempt.ts';
import { afterAttempt, afterPause, type History, NO_ATTEMPTS } from './history.ts';
import { nextStep, type Situation, type Wait } from './next-step.ts';
import type { Outcome, UpstreamRequest } from './request.ts';

/** Resolves when the receiver has its reply, or is no longer there. Otherwise rejects with what to tell the client. */
export async function retry(request: UpstreamRequest): Promise<void> {
  const { route, exchange, owner } = request;
  const { clock } = route;
  let history = NO_ATTEMPTS;
  let isUnderWay = false;
  try {
    while (!owner.isOver) {
      isUnderWay ||= route.activity?.isUnderWay ?? false;
      const step = nextStep(situationOf(request, isUnderWay), history, clock.now());
      if (step.is === 'give up') return await giveUp(request, history);
      if (step.is === 'wait') {
        await pause(request, step, history.last as Outcome, isUnderWay);
        history = afterPause(history, step.isOutage, clock.now());
        continue;
      }
      history.last?.held?.connection.close();
      if (history.last?.kind === 'session lost' || history.last?.kind === 'unauthorized') exchange.replays++;
      const outcome = await attempt(request, step, history.cause);
      if (!outcome) return;
      history = afterAttempt(history, outcome, clock.now());
    }
  } finally {
    history.last?.held?.connection.close();
  }
}

function situationOf(
  { route, permit, headers, upload, receiver, isPiece }: UpstreamRequest,
  isUnderWay: boolean,
): Situation {
  const { source, bytes } = receiver;
  const allowed = route.affinity.candidates(route.upstreams, permit, isUnderWay);
  return {
    // A download stays where its range can be served.
    candidates: source ? allowed.toSorted((a, b) => Number(b.name === source) - Number(a.name === source)) : allowed,
    isRepeatable: permit.repeatable,
    canStartOver: upload.isWhole && receiver.canResume,
    urgency: source ? 'resuming' : isUnderWay ? 'under way' : 'idle',
    isCostlyToMove:
      isPiece || (bytes > LIMITS.rereadBytes && receiver.rangeRequest(headers, source ?? '') !== undefined),
    isPiece,
    timeouts: route.timeouts,
  };
}

function pause(
  { route, exchange, owner }: UpstreamRequest,
  { ms, isOutage }: Wait,
  last: Outcome,
  isUnderWay: boolean,
): Promise<void> {
  const { problem } = (last.upstream.health === 'down' && last.upstream.trouble?.failure) || last.failure;
  exchange.waitingFor = last.retryAfterMs
    ? `${problem}, and asked for a pause of ${formatDuration(last.retryAfterMs)}`
    : problem;
  exchange.waitFor(isOutage ? 'outage' : 'upstream');
  exchange.hasPaused = true;
  // A gateway that limits connections may have none left because of parallel pulls.
  if (route.activity && [429, 503, undefined].includes(last.held?.reply.statusCode))
    for (const pull of route.readAhead.readers) pull.backOff();
  if (isOutage && isUnderWay) route.activity?.prolong();
  return new Promise((resolve) => {
    const cancel = route.clock.after(ms, resolve);
    owner.onOver = () => {
      cancel();
      resolve();
    };
  });
}

/** A client that has had nothing yet gets the upstream's own error. It never gets a page or a redirect in Anka's place. */
async function giveUp(request: UpstreamRequest, { last, cause }: History): Promise<void> {
  const { kind, failure, held, upstream, isReread } = last as Outcome;
  const { source, canResume } = request.receiver;
  if (source && (kind === 'changed' || !canResume || request.isPiece)) throw failure;
  if (source) {
    const why =
      kind === 'broken' && isReread ? 'trying again got no further' : `it could not be resumed: ${failure.problem}`;
    throw new Failure('not-resumable', `${(cause ?? failure).problem}, and ${why}`, 'pull again');
  }
  if (held && !held.reply.errored && (held.reply.statusCode ?? 0) >= 400)
    return deliver(request, held, request.route.timeouts.stallMs);
  throw ((kind === 'unsent' || kind === 'outage') && upstream.trouble?.failure) || failure;
}
