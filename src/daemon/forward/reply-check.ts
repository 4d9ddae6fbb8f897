// Is this Anka's reply, and can the client have it? Where the reply itself leaves that open, a health check decides.
import type { IncomingMessage } from 'node:http';
import { isGatewayError } from '../../shared/auth/tap.ts';
import { LIMITS } from '../../shared/limits.ts';
import { retryAfterMs } from '../../shared/net/endpoint.ts';
import { isEnvelope } from '../../shared/net/envelope.ts';
import { peekParsed } from '../../shared/net/incoming-body.ts';
import { isPage, statedLength } from '../bodies/headers.ts';
import type { Session } from '../sessions/session-keeper.ts';
import type { Upstream } from '../upstreams/upstream.ts';
import type { OutcomeKind } from './history.ts';
import type { UpstreamRequest } from './request.ts';

/** How a request was sent. */
export interface Sent {
  upstream: Upstream;
  session?: Session;
  /** True if it asked only for the rest of a download. */
  askedForRest: boolean;
  /** The upstream's count when the attempt began. */
  endedOutages: number;
}

export async function checkReply(
  request: UpstreamRequest,
  sent: Sent,
  reply: IncomingMessage,
): Promise<OutcomeKind | 'usable'> {
  const { context, permit, upload, download } = request;
  const { upstream, session } = sent;
  const status = reply.statusCode ?? 0;
  if (status === 401 && session) {
    // The request may have to be sent again with a new session.
    upload.withdraw();
    const isLost = await upstream.hasLost(session, symptomOf(request, reply));
    return isLost ? 'session lost' : 'unauthorized';
  }
  if (isWorthRetrying(status)) return checkError(request, upstream, reply);

  const isMismatch = download.differenceIn(reply, upstream.name) !== undefined;
  const outage = isMismatch || isUnlikeAnka(request, reply) ? await checkOddReply(request, sent, reply) : undefined;
  if (outage) return outage;
  if (isMismatch) return kindOfMismatch(request, sent, reply);

  // A replica has a new file only after its next sync.
  const mayBeUnsynced = status === 404 && session && !context.upstreams.writable.includes(upstream);
  return mayBeUnsynced && permit.repeatable ? 'not found' : 'usable';
}

/** Undefined if Anka itself has sent it. */
async function checkOddReply(request: UpstreamRequest, { upstream, endedOutages }: Sent, reply: IncomingMessage) {
  await upstream.check(symptomOf(request, reply));
  if (upstream.health === 'down') return 'outage';
  // It is up now, but this reply may still have come from whatever answered in its place.
  const hasOutageEnded = upstream.endedOutages > endedOutages;
  // A write cannot be sent again, so it is failed only for a reply that is certainly not Anka's.
  return hasOutageEnded && (request.permit.repeatable || isPageOrRedirect(reply)) ? 'stale' : undefined;
}

async function checkError(request: UpstreamRequest, upstream: Upstream, reply: IncomingMessage): Promise<OutcomeKind> {
  upstream.noteRetryAfter(retryAfterMs(reply.headers));
  const checked = upstream.check(symptomOf(request, reply));
  // The check is worth waiting for only if it can change where the request goes next.
  if (request.permit.repeatable && upstream.health !== 'down') await checked;
  if (upstream.health === 'down') return 'outage';
  // An error in JSON is Anka's own. Any other comes from a load balancer that could not reach it.
  return isGatewayError(reply.statusCode) && !isJson(reply) ? 'broken' : 'error';
}

/** For a reply that cannot continue the download of which the client has a part. */
function kindOfMismatch({ download }: UpstreamRequest, sent: Sent, reply: IncomingMessage): OutcomeKind {
  const isError = (reply.statusCode ?? 0) >= 400;
  if (!isError && isPageOrRedirect(reply)) return 'error';
  if (isError && sent.upstream.name !== download.source) return 'not found';
  return sent.askedForRest ? 'range ignored' : 'changed';
}

/** With the type in it, a check that has cleared an odd file does not also clear a gateway's page. */
function symptomOf({ exchange }: UpstreamRequest, { statusCode, headers }: IncomingMessage): string {
  return `${statusCode} ${headers['content-type']} ${exchange.method} ${exchange.path}`;
}

/** Anka answers with a JSON envelope or a file. An envelope that has not arrived yet only costs a needless health check. */
function isUnlikeAnka({ exchange: { method }, permit }: UpstreamRequest, reply: IncomingMessage): boolean {
  const { statusCode: status = 0, headers } = reply;
  if (isPageOrRedirect(reply)) return true;
  // A gateway's notice must not pass for the success of a write. A queue poll's reply is not checked in this way,
  // because it may hold a task, which must not be delayed.
  const mayBeFalseSuccess = method !== 'GET' && status === 200 && 'content-type' in headers;
  if (!permit.repeatable && !mayBeFalseSuccess) return false;
  if (method === 'HEAD') return status >= 400 && !isJson(reply);

  const isText = /^$|^text\/|json|xml/.test(headers['content-type'] ?? '');
  const isSmallText = isText && (statedLength(reply) ?? 0) <= LIMITS.smallReplyBytes;
  const shouldBeEnvelope = status >= 400 || (status === 200 && isSmallText);
  return shouldBeEnvelope && !isEnvelope(peekParsed(reply).toString('latin1'));
}

const isWorthRetrying = (status: number) => status === 408 || status === 429 || (status >= 500 && status !== 501);

const isJson = ({ headers }: IncomingMessage) => headers['content-type']?.includes('json') ?? false;

function isPageOrRedirect(reply: IncomingMessage): boolean {
  return isPage(reply) || [301, 302, 303, 307, 308].includes(reply.statusCode ?? 0);
}
