import type { IncomingMessage } from 'node:http';
import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { CANCELLED, type Connection } from '../../shared/net/connection.ts';
import { retryAfterMs } from '../../shared/net/endpoint.ts';
import { peekParsed } from '../../shared/net/incoming-body.ts';
import { nextTurn } from '../clock.ts';
import { deliver, leastProgress, unlessStalled } from './deliver.ts';
import type { History, OpenReply, Outcome, OutcomeKind } from './history.ts';
import type { Send } from './next-step.ts';
import { checkReply, type Sent } from './reply-check.ts';
import type { UpstreamRequest } from './request.ts';

/**
 * Sends a request to one upstream, once: connect, send, check the reply, deliver it. It reports successes and failures
 * to the `Upstream`, which may change its health. What the request does next is left to `nextStep`.
 */
export async function attempt(request: UpstreamRequest, step: Send, history: History): Promise<Outcome | 'delivered'> {
  const { context, exchange, download } = request;
  const { upstream, stallMs } = step;
  const { hasBegun: hadBegun, bytes: hadBytes } = download;
  const sent: Sent = { upstream, askedForRest: false, endedOutages: upstream.endedOutages };
  if (upstream.health === 'down') exchange.stats.waitFor('outage');

  let connection: Connection;
  try {
    connection = await connect(request, sent, history);
  } catch (error) {
    const failure = Failure.from(error);
    return { kind: failure.isTransient ? 'unsent' : 'credential refused', upstream, failure };
  }

  let reply: IncomingMessage | undefined;
  try {
    reply = await send(request, step, sent, connection);
    const verdict = await checkReply(request, sent, reply);
    if (verdict !== 'usable') return outcomeOfReply(request, sent, verdict, { connection, reply });
    if (history.cause) {
      exchange.stats.resumes++;
      context.observer.resumed(exchange, history.cause);
    }
    await deliver(request, { connection, reply }, stallMs);
    connection.close();
    return 'delivered';
  } catch (error) {
    connection.close();
    const failure = Failure.from(error);
    const kind = await kindOfBreak(request, sent, connection, failure);
    const neededBytes = kind === 'stalled' ? leastProgress(request) : 1;
    const hasProgressed = (download.hasBegun && !hadBegun) || download.bytes - hadBytes >= neededBytes;
    const gotRest = sent.askedForRest && reply?.statusCode === 206;
    const isReread = hadBytes > 0 && reply !== undefined && !gotRest;
    return { kind, upstream, failure, hasProgressed, isReread };
  }
}

/** Until this has resolved the upload is untouched, and free to go to another upstream. */
async function connect(request: UpstreamRequest, sent: Sent, history: History): Promise<Connection> {
  const { context, exchange, permit, upload } = request;
  const { upstream } = sent;
  if (request.usesOurCredential) {
    // A request that cannot be sent twice has one try, which must not be spent on a gateway or on a dead session.
    const needsCheck = upload.mayOutgrowReplay || (!permit.repeatable && upstream.health === 'down');
    sent.session = await upstream.session(needsCheck, upload.length);
  }
  // A turn of the event loop lets the close of a pooled connection be noticed before that connection is used.
  await nextTurn();
  const { endpoint } = sent.session?.login ?? upstream;
  const connection = await endpoint.connect(permit.repeatable, exchange.signal).catch((failure: Failure) => {
    void upstream.failed(failure);
    throw failure;
  });

  const hasWaited = history.hasPaused || performance.now() - exchange.startedAt > LIMITS.slowRequestMs;
  const isAbandoned = hasWaited && (await upload.isAbandoned());
  if (isAbandoned || exchange.signal.aborted) {
    connection.close();
    throw CANCELLED;
  }
  if (!context.affinity.claim(request, upstream)) {
    connection.close();
    throw new Failure('unavailable', `the push has begun on another server than ${upstream.name}`);
  }
  return connection;
}

async function send(request: UpstreamRequest, step: Send, sent: Sent, connection: Connection) {
  const { exchange, upload, download } = request;
  const { upstream, session } = sent;
  const forRest = step.mayAskForRest ? download.headersForRest(request.headers, upstream.name) : undefined;
  sent.askedForRest = forRest !== undefined;
  const headers = [...(forRest ?? request.headers)];
  if (session?.authorization) headers.push('Authorization', session.authorization);

  exchange.upstream = upstream.name;
  exchange.stats.authorization = session?.authorization;
  const head = connection.send(exchange.method, exchange.target, headers, (target) => upload.sendTo(target));
  const reply = await unlessStalled(request, connection, step.stallMs, head);
  exchange.postponeIdleTimeout();
  if ((reply.statusCode ?? 0) < 300) upstream.served();
  return reply;
}

/** An error reply is kept unread, because the client gets it if no later attempt does better. */
function outcomeOfReply(request: UpstreamRequest, { upstream }: Sent, kind: OutcomeKind, held: OpenReply): Outcome {
  const { exchange, download } = request;
  const { connection, reply } = held;
  if (kind === 'changed' || kind === 'range ignored') {
    const problem = `${upstream.name} ${download.differenceIn(reply, upstream.name)}`;
    connection.close();
    return { kind, upstream, failure: new Failure('not-resumable', problem, 'pull again') };
  }
  if (kind !== 'session lost') exchange.stats.noteErrorBody(peekParsed(reply));
  const failure = new Failure('unavailable', `${upstream.name} answered HTTP ${reply.statusCode}`);
  return { kind, upstream, failure, held, retryAfterMs: retryAfterMs(reply.headers) };
}

/** For a request that was sent, but whose reply did not arrive whole. */
async function kindOfBreak(
  { exchange, permit }: UpstreamRequest,
  { upstream }: Sent,
  connection: Connection,
  failure: Failure,
): Promise<OutcomeKind> {
  // We broke it ourselves, which says nothing about the upstream.
  if (exchange.signal.aborted) return 'broken';
  if (failure.code === 'not-resumable') return 'changed';
  if (connection.wasStale) return 'stale';
  const kind = failure.code === 'stuck' ? 'stalled' : 'broken';
  // After a cut, the next attempt shows soon enough whether the upstream is still there.
  if (connection.hasReply && kind === 'broken') return kind;
  const checked = upstream.check();
  if (permit.repeatable) await checked;
  return kind;
}
