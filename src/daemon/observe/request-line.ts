// The one log line that tells a request's story.

import type { RequestLine } from '../../shared/contracts/log-lines.ts';
import { LIMITS } from '../../shared/limits.ts';
import type { Exchange } from '../bodies/exchange.ts';
import { LOGGED_PARAMETERS, MAX_LOGGED_TEXT, serverMessage } from './server-message.ts';

export const MAX_LOGGED_PATH = 500;

const tenths = (ms: number) => Math.round(ms * 10) / 10;

export function requestLine(exchange: Exchange): RequestLine {
  const { id, listener, account, method, path, response, bytesIn, bytesOut, startedAt, failure, stats } = exchange;
  const { firstByteAt, replays, resumes, resumableBy, mostConnections, oneConnectionBecause } = stats.facts;
  const isLarge = Math.max(bytesOut, exchange.expectedBytes ?? 0) >= LIMITS.parallelFromBytes;
  const now = performance.now();
  const ms = now - startedAt;
  return {
    id,
    listener,
    account,
    method,
    path: path.slice(0, MAX_LOGGED_PATH),
    query: loggedQuery(exchange),
    status: response.headersSent ? response.statusCode : undefined,
    bytesIn,
    bytesOut,
    durationMs: tenths(ms),
    firstByteMs: firstByteAt === undefined ? undefined : tenths(firstByteAt - startedAt),
    bytesPerSecond: Math.round((Math.max(bytesIn, bytesOut) * 1000) / ms),
    upstreamWaitMs: tenths(stats.waitedMs('upstream', now)),
    clientWaitMs: tenths(stats.waitedMs('client', now)),
    outageMs: tenths(stats.waitedMs('outage', now)),
    limitWaitMs: tenths(stats.waitedMs('limit', now)) || undefined,
    replays,
    resumes,
    resumableBy: isLarge ? resumableBy : undefined,
    connections: mostConnections,
    oneConnectionBecause: isLarge ? oneConnectionBecause : undefined,
    upstream: exchange.upstream,
    outcome: exchange.outcome,
    error: failure?.code,
    reason: failure?.message,
    serverMessage: serverMessage(stats.upstreamError, exchange),
  };
}

type Target = Pick<Exchange, 'target' | 'path'>;

const parametersOf = ({ target, path }: Target) => [...new URLSearchParams(target.slice(path.length))];

export function loggedQuery(exchange: Target): Record<string, string> | undefined {
  if (exchange.target === exchange.path) return undefined;
  const logged = parametersOf(exchange).filter(([name]) => LOGGED_PARAMETERS.includes(name));
  return logged.length > 0
    ? Object.fromEntries(logged.map(([name, value]) => [name, value.slice(0, MAX_LOGGED_TEXT)]))
    : undefined;
}
