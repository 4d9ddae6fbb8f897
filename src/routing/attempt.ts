// Sends a request to one upstream, once, and says how that went. It decides nothing about what follows.
import type { IncomingMessage } from 'node:http';
import type { Session } from '../auth/session-keeper.ts';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { Connection } from '../net/connection.ts';
import { nextTurn } from '../next-turn.ts';
import type { Send } from './next-step.ts';
import { faultIn } from './reply-check.ts';
import type { Fault, Outcome, UpstreamRequest } from './request.ts';
import { leastProgress, unlessStalled } from './stall.ts';
import type { Upstream } from './upstream.ts';

const CLIENT_GONE = new Failure('internal', 'the client has gone');

/** Resolves with nothing once the receiver has all that it needs. `cause` is what broke off the download that this resumes. */
export async function attempt(request: UpstreamRequest, step: Send, cause?: Failure): Promise<Outcome | undefined> {
  const { route, exchange, receiver } = request;
  const { upstream, stallMs } = step;
  const [{ source, bytes }, wasDown] = [receiver, upstream.health === 'down'];
  if (wasDown && !request.isPiece) exchange.waitFor('outage');
  const outcomeOf = (fault: Fault, isReread = false): Outcome => {
    const needed = fault.kind === 'stalled' ? leastProgress(receiver, route.timeouts.stallMs) : 1;
    const hasProgressed = receiver.bytes - bytes >= needed || (!source && receiver.source !== undefined);
    return { ...fault, upstream, hasProgressed, isReread };
  };

  const link = await connect(request, upstream).catch(Failure.from);
  if (link instanceof Failure)
    return outcomeOf({ kind: link.mayPass ? 'unsent' : 'credential refused', failure: link });
  const { connection, session } = link;
  const range = step.mayAskForRange ? receiver.rangeRequest(request.headers, upstream.name) : undefined;
  let reply: IncomingMessage | undefined;
  let fault: Fault | undefined;
  try {
    const headMs = request.isPiece ? Math.min(stallMs, LIMITS.pieceHeadMs) : stallMs;
    reply = await unlessStalled(request, connection, headMs, send(request, upstream, link, range ?? request.headers));
    fault = await faultIn(request, { upstream, session, connection, reply, wasDown, isRange: range !== undefined });
    if (fault) return outcomeOf(fault);
    if (cause) {
      exchange.resumes++;
      route.observer.resumed(exchange, cause);
    }
    await deliver(request, { connection, reply }, stallMs);
    return undefined;
  } catch (error) {
    const isReread = source !== undefined && reply !== undefined && (!range || reply.statusCode !== 206);
    return outcomeOf(await faultOf(request, upstream, connection, Failure.from(error), reply !== undefined), isReread);
  } finally {
    if (!fault?.held) connection.close();
  }
}

export async function deliver(
  request: UpstreamRequest,
  { connection, reply }: Required<Fault>['held'],
  stallMs: number,
): Promise<void> {
  const { route, exchange, permit, receiver, owner } = request;
  owner.onOver = () => connection.break(CLIENT_GONE);
  if (!receiver.source) await nextTurn();
  if (owner.isOver) return;
  exchange.waitingFor = undefined;
  if (exchange.party === 'outage') exchange.waitFor('upstream');
  if (reply.statusCode === 403) route.observer.forbidden(exchange, permit.likelyPermission());
  const received = receiver.receive(connection, reply);
  await (reply.complete ? received : unlessStalled(request, connection, stallMs, received));
}

interface Link {
  connection: Connection;
  session?: Session;
}

/** Until this has resolved the upload is untouched, and free to go to another upstream. */
async function connect(request: UpstreamRequest, upstream: Upstream): Promise<Link> {
  const { route, exchange, permit, upload, owner } = request;
  // A request that cannot be repeated has one try, so it is not spent on a gateway's error or on a dead session.
  const needsCheck =
    (!permit.repeatable && upstream.health === 'down') || (upload.isLarge && request.usesOurCredential);
  const session = request.usesOurCredential ? await upstream.session(needsCheck, upload.length) : undefined;
  if (await upload.isAbandoned()) throw CLIENT_GONE;
  // This also lets a pooled connection's close be seen before the request is put on it.
  await nextTurn();
  const { endpoint } = (session ?? upstream.keeper).login;
  const connection = await endpoint.connect(permit.repeatable).catch((failure: Failure) => {
    if (!request.isPiece) void upstream.failed(failure);
    throw failure;
  });
  if (owner.isOver || !route.affinity.claim(route.upstreams, exchange, permit, upstream)) {
    connection.close();
    throw new Failure('unavailable', `the push has begun on another server than ${upstream.name}`);
  }
  owner.onOver = () => connection.break(CLIENT_GONE);
  return { connection, session };
}

async function send(
  request: UpstreamRequest,
  upstream: Upstream,
  { connection, session }: Link,
  headers: string[],
): Promise<IncomingMessage> {
  const { route, exchange, upload } = request;
  const [authorization, sentAt] = [session?.authorization, route.clock.now()];
  exchange.upstream = upstream.name;
  exchange.authorization = authorization;
  const all = authorization ? [...headers, 'Authorization', authorization] : headers;
  const reply = await connection.send(exchange.method, exchange.target, all, (outgoing) => upload.sendTo(outgoing));
  exchange.touch();
  if ((reply.statusCode ?? 0) < 300) upstream.served(session, sentAt);
  return reply;
}

async function faultOf(
  { permit, owner, isPiece }: UpstreamRequest,
  upstream: Upstream,
  connection: Connection,
  failure: Failure,
  hadReply: boolean,
): Promise<Fault> {
  if (failure.code === 'not-resumable') return { kind: 'changed', failure };
  const kind = failure.code === 'stuck' ? 'stalled' : 'broken';
  // After a cut, the next attempt shows soon enough whether the upstream is still there.
  if (owner.isOver || (hadReply && kind === 'broken')) return { kind, failure };
  if (connection.isReused && failure.code === 'broken') {
    upstream.keeper.login.endpoint.pool.distrust();
    return { kind: 'stale', failure };
  }
  const checked = isPiece || upstream.check();
  if (permit.repeatable) await checked;
  return { kind, failure };
}
