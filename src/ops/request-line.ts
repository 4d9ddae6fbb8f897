// The one log line that tells a request's story.
import { parseObject } from '../net/envelope.ts';
import { withoutKeys } from '../text.ts';
import type { Exchange } from '../transfer/exchange.ts';

export const MAX_LOGGED_PATH = 500;
const MAX_LOGGED_TEXT = 200;

/** These say which template it is. Any other parameter may be a client's secret. */
const LOGGED_PARAMETERS = ['id', 'tag', 'version', 'name'];

export type RequestLine = ReturnType<typeof requestLine>;

const tenths = (ms: number) => Math.round(ms * 10) / 10;

export function requestLine(exchange: Exchange) {
  const { id, listener, account, method, path, response, bytesIn, bytesOut, startedAt, firstByteAt, failure } =
    exchange;
  const ms = performance.now() - startedAt;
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
    firstByteMs: firstByteAt && tenths(firstByteAt - startedAt),
    bytesPerSecond: Math.round((Math.max(bytesIn, bytesOut) * 1000) / ms),
    upstreamWaitMs: tenths(exchange.waitedMs('upstream')),
    clientWaitMs: tenths(exchange.waitedMs('client')),
    outageMs: tenths(exchange.waitedMs('outage')),
    limitWaitMs: tenths(exchange.waitedMs('limit')) || undefined,
    replays: exchange.replays,
    resumes: exchange.resumes,
    connections: exchange.mostConnections,
    upstream: exchange.upstream,
    outcome: exchange.outcome,
    error: failure?.code,
    reason: failure?.message,
    serverMessage: serverMessage(exchange),
  };
}

const parametersOf = ({ target, path }: Exchange) => [...new URLSearchParams(target.slice(path.length))];

export function loggedQuery(exchange: Exchange): Record<string, string> | undefined {
  if (exchange.target === exchange.path) return undefined;
  const logged = parametersOf(exchange).filter(([name]) => LOGGED_PARAMETERS.includes(name));
  return logged.length > 0
    ? Object.fromEntries(logged.map(([name, value]) => [name, value.slice(0, MAX_LOGGED_TEXT)]))
    : undefined;
}

/** A server may repeat what it was sent, so all of that which could be a secret is taken out. */
function serverMessage(exchange: Exchange): string | undefined {
  const { upstreamError, request, target, path } = exchange;
  if (!upstreamError) return undefined;
  const { text, authorization } = upstreamError;
  // A client's own handshake carries its secret in the body.
  if (path.startsWith('/tap/')) return undefined;
  const unlogged = target
    .slice(path.length + 1)
    .split('&')
    .filter((pair) => !LOGGED_PARAMETERS.includes(pair.split('=')[0] ?? ''));
  const secrets = [
    ...[authorization, request.headers.authorization].flatMap(partsOf),
    ...unlogged.flatMap((pair) => [pair.slice(pair.indexOf('=') + 1), ...new URLSearchParams(pair).values()]),
    ...(request.headers.cookie?.split(/;\s*|=/) ?? []),
  ];
  const { message } = parseObject(text) ?? {};
  const said = typeof message === 'string' ? message : text.replace(/<(script|style).*?(<\/\1>|$)|<[^>]*>/gs, ' ');
  const hidden = secrets
    .filter(({ length }) => length >= 6)
    .reduce((rest, secret) => rest.replaceAll(secret, '(hidden)'), said);
  return (
    withoutKeys(hidden)
      .replace(/\b(Bearer|Basic) +[\w+/=.-]{16,}/g, '$1 (hidden)')
      .replace(/\s+/g, ' ')
      .trim()
      .slice(0, MAX_LOGGED_TEXT) || undefined
  );
}

/** The credential, and the token and the session's id or the password inside it. */
function partsOf(authorization = ''): string[] {
  const credential = authorization.replace(/^\w+ +/, '');
  const decoded = Buffer.from(credential, 'base64').toString();
  const { userName: _, ...session } = parseObject(decoded) ?? { password: decoded.slice(decoded.indexOf(':') + 1) };
  return [credential, ...Object.values(session).map(String)];
}
