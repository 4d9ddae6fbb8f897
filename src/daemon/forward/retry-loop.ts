import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { formatDuration } from '../../shared/units.ts';
import type { Clock } from '../clock.ts';
import { attempt } from './attempt.ts';
import { deliver } from './deliver.ts';
import { afterAttempt, afterPause, type History, is401, NO_ATTEMPTS, type Outcome } from './history.ts';
import { nextStep, type Situation, type Wait } from './next-step.ts';
import type { UpstreamRequest } from './request.ts';

/**
 * Makes attempts until the client has its reply or its failure, or has gone. Never rejects. `earlier` is what the pieces
 * of a parallel pull have met.
 */
export function answer(request: UpstreamRequest, earlier = NO_ATTEMPTS): Promise<void> {
  return retry(request, earlier).catch((error: unknown) => request.exchange.fail(Failure.from(error)));
}

async function retry(request: UpstreamRequest, earlier: History): Promise<void> {
  const { context, exchange } = request;
  const { clock } = context;
  let history = earlier;
  // A request that has once been part of a pull or push stays so, however long it waits.
  let isUnderWay = false;
  try {
    while (!exchange.signal.aborted) {
      if (context.activity?.isUnderWay) isUnderWay = true;
      const step = nextStep(situationOf(request, history, isUnderWay), history, clock.now());
      if (step.is === 'give up') return await giveUp(request, history);
      if (step.is === 'wait') {
        beginPause(request, step, history.last as Outcome, isUnderWay);
        await pause(clock, step.ms, exchange.signal);
        history = afterPause(history, step.isOutage, clock.now());
        continue;
      }
      history.last?.held?.connection.close();
      if (history.last && is401(history.last.kind)) exchange.stats.replays++;
      const outcome = await attempt(request, step, history);
      if (outcome === 'delivered') return;
      history = afterAttempt(history, outcome, clock.now());
    }
  } finally {
    history.last?.held?.connection.close();
  }
}

function situationOf(request: UpstreamRequest, history: History, isUnderWay: boolean): Situation {
  const { context, permit, upload, download, beganAt } = request;
  const situation: Situation = {
    candidates: context.affinity.candidates(request, isUnderWay),
    isRepeatable: permit.repeatable,
    canStartOver: upload.isWhole && download.canTakeAnotherReply,
    urgency: isUnderWay ? 'under way' : 'idle',
    beganAt,
    timeouts: context.timeouts,
  };
  if (!download.hasBegun) return situation;

  const source = situation.candidates.filter(({ name }) => name === download.source);
  const others = situation.candidates.filter(({ name }) => name !== download.source);
  const isCostlyToMove = download.bytes > LIMITS.costlyRereadBytes;
  // A parallel pull that goes back to one connection has met no failure, and so has no reason to move.
  const hasFailed = history.last !== undefined;
  const servesRanges = situation.candidates.find(({ name }) => name === download.rangeSource?.upstream);
  return {
    ...situation,
    candidates: [...source, ...others],
    urgency: 'resuming',
    home: isCostlyToMove || !hasFailed ? servesRanges : undefined,
  };
}

/** Records the pause, and does what may shorten it or keep the request's pull alive. */
function beginPause({ context, exchange }: UpstreamRequest, wait: Wait, last: Outcome, isUnderWay: boolean): void {
  const { upstream, retryAfterMs, held } = last;
  const outage = upstream.health === 'down' ? upstream.trouble?.failure : undefined;
  const { problem } = outage ?? last.failure;
  const askedPause = retryAfterMs ? `, and asked for a pause of ${formatDuration(retryAfterMs)}` : '';
  exchange.stats.waitingFor = problem + askedPause;
  exchange.stats.waitFor(wait.isOutage ? 'outage' : 'upstream');

  // A gateway that limits connections refuses in these ways, and parallel pulls may have taken all that it allows.
  if (!held || held.reply.statusCode === 429 || held.reply.statusCode === 503) upstream.refusals++;
  if (wait.isOutage && isUnderWay) context.activity?.prolong();
}

function pause(clock: Clock, ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = () => {
      cancelTimer();
      signal.removeEventListener('abort', end);
      resolve();
    };
    const cancelTimer = clock.after(ms, end);
    signal.addEventListener('abort', end);
  });
}

/** Unless a download has begun, the client gets the upstream's own error, but never a page or a redirect. */
async function giveUp(request: UpstreamRequest, history: History): Promise<void> {
  const last = history.last as Outcome;
  const { kind, failure, held, upstream } = last;
  if (request.download.hasBegun) throw whyNotResumed(request, history, last);
  const isReadableError = held && !held.reply.errored && (held.reply.statusCode ?? 0) >= 400;
  if (isReadableError) return deliver(request, held, request.context.timeouts.stallMs);
  // What the health check or the handshake met says more than what this request did.
  if (upstream.trouble && (kind === 'unsent' || kind === 'outage')) throw upstream.trouble.failure;
  throw failure;
}

function whyNotResumed({ download }: UpstreamRequest, history: History, last: Outcome): Failure {
  const { kind, failure, isReread } = last;
  if (kind === 'changed' || !download.canTakeAnotherReply) return failure;
  const cause = history.cause ?? failure;
  const ending =
    kind === 'broken' && isReread ? 'trying again got no further' : `it could not be resumed: ${failure.problem}`;
  return new Failure('not-resumable', `${cause.problem}, and ${ending}`, 'pull again');
}
