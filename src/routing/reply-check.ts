// Whether a reply is the one to pass on. One that Anka may not have written is believed only after a health check.
import type { IncomingMessage } from 'node:http';
import type { Session } from '../auth/session-keeper.ts';
import { isGatewayError } from '../auth/tap.ts';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { Connection } from '../net/connection.ts';
import { isEnvelope } from '../net/envelope.ts';
import { retryAfterMs } from '../net/retry-after.ts';
import { isPage, statedLength } from '../transfer/headers.ts';
import type { FailureKind, Fault, UpstreamRequest } from './request.ts';
import type { Upstream } from './upstream.ts';

export interface Answer {
  upstream: Upstream;
  session?: Session;
  connection: Connection;
  reply: IncomingMessage;
  /** The upstream counted as down when the attempt began. */
  wasDown: boolean;
  /** It was asked for the rest of a download. */
  isRange: boolean;
}

/** Undefined for a reply that the receiver should have. */
export async function faultIn(request: UpstreamRequest, answer: Answer): Promise<Fault | undefined> {
  const { upstream, connection, reply } = answer;
  const difference = request.receiver.differenceIn(reply, upstream.name);
  const kind = await kindOf(request, answer, difference !== undefined);
  if (!kind) return undefined;
  if (kind === 'changed' || kind === 'range ignored')
    return { kind, failure: new Failure('not-resumable', `${upstream.name} ${difference}`, 'pull again') };
  if (kind !== 'session lost') request.exchange.noteUpstreamError(peek(reply));
  const failure = new Failure('unavailable', `${upstream.name} answered HTTP ${reply.statusCode}`);
  return { kind, failure, held: { connection, reply }, retryAfterMs: retryAfterMs(reply.headers) };
}

async function kindOf(request: UpstreamRequest, answer: Answer, differs: boolean): Promise<FailureKind | undefined> {
  const { route, exchange, permit, upload, receiver } = request;
  const { upstream, session, reply, wasDown, isRange } = answer;
  const status = reply.statusCode ?? 0;
  const symptom = `${status} ${exchange.method} ${exchange.path}`;
  const isDown = () => upstream.health === 'down';

  if (status === 401 && session) {
    upload.pause();
    return (await upstream.hasLost(session, symptom)) ? 'session lost' : 'unauthorized';
  }
  if (status === 408 || status === 429 || (status >= 500 && status !== 501)) {
    const checked = request.isPiece || upstream.check(symptom);
    if (permit.repeatable && !isDown()) await checked;
    if (isDown()) return 'outage';
    // An error in JSON is Anka's own word; any other comes from a load balancer that could not reach it.
    return isGatewayError(status) && !isJson(reply) ? 'broken' : 'error';
  }
  // A notice must not pass for the success of a write. A poll's reply may hold a task, so no check may delay it.
  const mayBeFalseSuccess = exchange.method !== 'GET' && status === 200 && 'content-type' in reply.headers;
  const isOdd = (permit.repeatable || mayBeFalseSuccess) && isUnlikeAnka(reply, exchange.method);
  if (differs || isOdd || isPageOrRedirect(reply)) {
    await upstream.check(symptom);
    if (isDown()) return 'outage';
    if (wasDown && permit.repeatable) return 'stale';
  }

  if (differs && isPageOrRedirect(reply) && status < 400) return 'error';
  if (differs && status >= 400 && upstream.name !== receiver.source) return 'not found';
  if (differs) return isRange ? 'range ignored' : 'changed';
  // A replica has a new file only after its next sync.
  const isReplica = !route.upstreams.writable.includes(upstream);
  return status === 404 && isReplica && permit.repeatable && session ? 'not found' : undefined;
}

const isJson = ({ headers }: IncomingMessage) => headers['content-type']?.includes('json') ?? false;

const isPageOrRedirect = (reply: IncomingMessage) =>
  isPage(reply) || [301, 302, 303, 307, 308].includes(reply.statusCode ?? 0);

/** Anka answers with its envelope, or with a file. */
function isUnlikeAnka(reply: IncomingMessage, method: string): boolean {
  const { statusCode: status = 0, headers } = reply;
  if (method === 'HEAD') return status >= 400 && !isJson(reply);
  const isText = /^$|^text\/|json|xml/.test(headers['content-type'] ?? '');
  const mayBeNotice = status === 200 && isText && (statedLength(reply) ?? 0) <= LIMITS.smallReplyBytes;
  return (status >= 400 || mayBeNotice) && !isEnvelope(peek(reply).toString('latin1'));
}

/** The start of the body, as far as it came with the head. It stays unread. */
function peek(reply: IncomingMessage): Buffer {
  if (reply.readableLength === 0) return Buffer.alloc(0);
  const start: Buffer = reply.read();
  reply.unshift(start);
  return start;
}
