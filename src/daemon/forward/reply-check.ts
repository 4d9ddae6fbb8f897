// Judges a reply by its head and the start of its body. These functions ask nobody, and change nothing.
import type { IncomingMessage } from 'node:http';
import { isGatewayError } from '../../shared/auth/tap.ts';
import { LIMITS } from '../../shared/limits.ts';
import { isEnvelope } from '../../shared/net/envelope.ts';
import { peekParsed } from '../../shared/net/incoming-body.ts';
import { isPage, statedLength } from '../bodies/headers.ts';
import type { OutcomeKind } from './outcome.ts';

/** A reply, and what is known of the attempt that got it. */
export interface Answer {
  reply: IncomingMessage;
  method: string;
  isRepeatable: boolean;
  /** True if the request carried our session. */
  hadSession: boolean;
  /** True if the request asked only for the rest of a download. */
  askedForRest: boolean;
  /** True if the reply does not match the download of which the client has a part. */
  differs: boolean;
  /** True if the client's download came from this upstream. */
  isFromSource: boolean;
  isFromReplica: boolean;
}

/** Why a reply cannot be believed without a health check. */
export type Doubt = 'none' | 'session refused' | 'error status' | 'unlike Anka';

/** What that health check found. */
export type Finding = 'nothing wrong' | 'session dead' | 'upstream down' | 'outage just ended';

export function doubtAbout(answer: Answer): Doubt {
  const { reply, method, isRepeatable, hadSession, differs } = answer;
  const status = reply.statusCode ?? 0;
  if (status === 401 && hadSession) return 'session refused';
  if (status === 408 || status === 429 || (status >= 500 && status !== 501)) return 'error status';
  if (differs || isPageOrRedirect(reply)) return 'unlike Anka';

  // A gateway's notice must not pass for the success of a write. A queue poll's reply is not checked in this way,
  // because it may hold a task, which must not be delayed.
  const mayBeFalseSuccess = method !== 'GET' && status === 200 && 'content-type' in reply.headers;
  const isWorthChecking = isRepeatable || mayBeFalseSuccess;
  return isWorthChecking && isNeitherEnvelopeNorFile(reply, method) ? 'unlike Anka' : 'none';
}

export function verdictOn(answer: Answer, doubt: Doubt, finding: Finding): OutcomeKind | 'usable' {
  const { reply, isRepeatable } = answer;
  if (doubt === 'session refused') return finding === 'session dead' ? 'session lost' : 'unauthorized';
  if (finding === 'upstream down') return 'outage';
  if (doubt === 'error status') {
    // An error in JSON is Anka's own. Any other comes from a load balancer that could not reach it.
    return isGatewayError(reply.statusCode) && !isJson(reply) ? 'broken' : 'error';
  }
  // The upstream is up now, but this reply may still have come from whatever answered in its place.
  const mayBeImpostor = doubt === 'unlike Anka' && finding === 'outage just ended';
  // A write cannot be sent again, so it is failed only for a reply that is certainly not Anka's.
  if (mayBeImpostor && (isRepeatable || isPageOrRedirect(reply))) return 'stale';
  if (answer.differs) return verdictOnDifference(answer);
  // A replica has a new file only after its next sync.
  const mayBeUnsynced = reply.statusCode === 404 && answer.isFromReplica && isRepeatable && answer.hadSession;
  return mayBeUnsynced ? 'not found' : 'usable';
}

function verdictOnDifference({ reply, isFromSource, askedForRest }: Answer): OutcomeKind {
  const isError = (reply.statusCode ?? 0) >= 400;
  if (!isError && isPageOrRedirect(reply)) return 'error';
  if (isError && !isFromSource) return 'not found';
  return askedForRest ? 'range ignored' : 'changed';
}

function isJson({ headers }: IncomingMessage): boolean {
  return headers['content-type']?.includes('json') ?? false;
}

function isPageOrRedirect(reply: IncomingMessage): boolean {
  return isPage(reply) || [301, 302, 303, 307, 308].includes(reply.statusCode ?? 0);
}

/** Anka answers with a JSON envelope or a file. An envelope that has not arrived yet only costs a needless health check. */
function isNeitherEnvelopeNorFile(reply: IncomingMessage, method: string): boolean {
  const { statusCode: status = 0, headers } = reply;
  if (method === 'HEAD') return status >= 400 && !isJson(reply);
  const isText = /^$|^text\/|json|xml/.test(headers['content-type'] ?? '');
  const isSmallText = isText && (statedLength(reply) ?? 0) <= LIMITS.smallReplyBytes;
  const shouldBeEnvelope = status >= 400 || (status === 200 && isSmallText);
  return shouldBeEnvelope && !isEnvelope(peekParsed(reply).toString('latin1'));
}
