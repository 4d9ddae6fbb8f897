// Asks an upstream about its health when an attempt has met something odd. The check may find it down, or drop its session.
import type { IncomingMessage } from 'node:http';
import type { Failure } from '../../shared/failure.ts';
import { retryAfterMs } from '../../shared/net/retry-after.ts';
import type { Session } from '../sessions/session-keeper.ts';
import type { Upstream } from '../upstreams/upstream.ts';
import type { OutcomeKind } from './outcome.ts';
import type { Doubt, Finding } from './reply-check.ts';
import type { UpstreamRequest } from './request.ts';

interface Suspect {
  upstream: Upstream;
  session?: Session;
  /** The upstream's count when the attempt began. */
  endedOutages: number;
}

export async function investigateReply(
  { exchange, permit }: UpstreamRequest,
  { upstream, session, endedOutages }: Suspect,
  doubt: Doubt,
  { statusCode, headers }: IncomingMessage,
): Promise<Finding> {
  // With the type in it, a check that has cleared an odd file does not also clear a gateway's page.
  const symptom = `${statusCode} ${headers['content-type']} ${exchange.method} ${exchange.path}`;
  if (doubt === 'session refused' && session) {
    const isDead = await upstream.hasLost(session, symptom);
    return isDead ? 'session dead' : 'nothing wrong';
  }
  if (doubt === 'error status') upstream.noteRetryAfter(retryAfterMs(headers));
  const checked = upstream.check(symptom);
  // After an error, the check is worth waiting for only if it can change where the request goes next.
  const canChangeCourse = permit.repeatable && upstream.health !== 'down';
  const isWorthWaiting = doubt === 'error status' ? canChangeCourse : true;
  if (isWorthWaiting) await checked;
  if (upstream.health === 'down') return 'upstream down';
  return upstream.endedOutages > endedOutages ? 'outage just ended' : 'nothing wrong';
}

interface Break {
  failure: Failure;
  hadReply: boolean;
  wasConnectionReused: boolean;
}

/** Whether the server had closed a pooled connection before the request reached it. */
export function wasClosedWhileIdle({ failure, hadReply, wasConnectionReused }: Break): boolean {
  return wasConnectionReused && !hadReply && failure.code === 'broken';
}

/** Says which kind of outcome it is when a request was sent, but its reply did not arrive whole. */
export async function investigateBreak(
  { permit }: UpstreamRequest,
  upstream: Upstream,
  broken: Break,
): Promise<OutcomeKind> {
  const { failure, hadReply } = broken;
  if (failure.code === 'not-resumable') return 'changed';
  const kind = failure.code === 'stuck' ? 'stalled' : 'broken';
  // After a cut, the next attempt shows soon enough whether the upstream is still there.
  if (hadReply && kind === 'broken') return kind;
  if (wasClosedWhileIdle(broken)) {
    upstream.keeper.login.endpoint.pool.distrust();
    return 'stale';
  }
  const checked = upstream.check();
  if (permit.repeatable) await checked;
  return kind;
}
