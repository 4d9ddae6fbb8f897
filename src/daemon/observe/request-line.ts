// The one log line that tells a request's story.

import { quoteServer } from '../../shared/auth/quote.ts';
import type { RequestLine } from '../../shared/contracts/log-lines.ts';
import { LIMITS } from '../../shared/limits.ts';
import { parseObject } from '../../shared/net/envelope.ts';
import type { Exchange } from '../bodies/exchange.ts';

export const MAX_LOGGED_PATH = 500;
const MAX_LOGGED_PARAMETER = 200;

/** These say which template it is. Any other parameter may be a client's secret. */
const LOGGED_PARAMETERS = ['id', 'tag', 'version', 'name'];

/** Shorter parts of a request, such as `true` or `en`, are no secrets, and would match by chance. */
const SHORTEST_CLIENT_SECRET = 6;

/** Hiding takes time for each one, and any account can send thousands. */
const MOST_CLIENT_SECRETS = 100;

const tenths = (ms: number) => Math.round(ms * 10) / 10;

export function requestLine(exchange: Exchange): RequestLine {
  const { id, listener, account, method, path, response, bytesIn, bytesOut, startedAt, failure, stats } = exchange;
  const { firstByteAt, replays, resumes, resumableBy, mostConnections, oneConnectionBecause } = stats;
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
    serverMessage: serverMessage(exchange),
  };
}

type Target = Pick<Exchange, 'target' | 'path'>;

export function loggedQuery({ target, path }: Target): Record<string, string> | undefined {
  if (target === path) return undefined;
  const parameters = [...new URLSearchParams(target.slice(path.length))];
  const logged = parameters.filter(([name]) => LOGGED_PARAMETERS.includes(name));
  return logged.length > 0
    ? Object.fromEntries(logged.map(([name, value]) => [name, value.slice(0, MAX_LOGGED_PARAMETER)]))
    : undefined;
}

/** What an upstream's error says, without any part of the request that could be a secret. */
function serverMessage(exchange: Exchange): string | undefined {
  const { upstreamError } = exchange.stats;
  // A client's own handshake carries its secret in the body, where we do not look.
  if (!upstreamError || exchange.path.startsWith('/tap/')) return undefined;
  const { authorization, cookie = '' } = exchange.request.headers;
  const secrets = [
    ...partsOf(upstreamError.authorization),
    ...partsOf(authorization),
    ...unloggedValues(exchange),
    ...cookie.split(/;\s*|=/),
  ].filter(({ length }) => length >= SHORTEST_CLIENT_SECRET);
  if (secrets.length > MOST_CLIENT_SECRETS) return undefined;
  return quoteServer(upstreamError.text, secrets) || undefined;
}

/** The values of the query that the log leaves out, as they were sent and decoded. */
function unloggedValues({ target, path }: Target): string[] {
  return target
    .slice(path.length + 1)
    .split('&')
    .filter((pair) => !LOGGED_PARAMETERS.includes(pair.split('=')[0] ?? ''))
    .flatMap((pair) => [pair.slice(pair.indexOf('=') + 1), ...new URLSearchParams(pair).values()]);
}

/** The credential, and the token and the session's id or the password inside it. */
function partsOf(authorization = ''): string[] {
  const credential = authorization.replace(/^\w+ +/, '');
  const decoded = Buffer.from(credential, 'base64').toString();
  const { userName: _, ...session } = parseObject(decoded) ?? { password: decoded.slice(decoded.indexOf(':') + 1) };
  return [credential, ...Object.values(session).map(String)];
}
