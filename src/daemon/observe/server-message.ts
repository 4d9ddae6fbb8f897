import type { IncomingMessage } from 'node:http';
import { quoteServer } from '../../shared/auth/quote.ts';
import { parseObject } from '../../shared/net/envelope.ts';
import type { UpstreamError } from '../bodies/stats.ts';

export const MAX_LOGGED_TEXT = 200;

/** These say which template it is. Any other parameter may be a client's secret. */
export const LOGGED_PARAMETERS = ['id', 'tag', 'version', 'name'];

interface Asked {
  request: Pick<IncomingMessage, 'headers'>;
  target: string;
  path: string;
}

/** Shorter parts of a request, such as `true` or `en`, are no secrets, and would match by chance. */
const SHORTEST_CLIENT_SECRET = 6;

/** What an upstream's error says, without any part of the request that could be a secret. */
export function serverMessage(upstreamError: UpstreamError | undefined, asked: Asked): string | undefined {
  // A client's own handshake carries its secret in the body, where we do not look.
  if (!upstreamError || asked.path.startsWith('/tap/')) return undefined;
  const { authorization, cookie = '' } = asked.request.headers;
  const secrets = [
    ...partsOf(upstreamError.authorization),
    ...partsOf(authorization),
    ...unloggedValues(asked),
    ...cookie.split(/;\s*|=/),
  ].filter(({ length }) => length >= SHORTEST_CLIENT_SECRET);
  return quoteServer(upstreamError.text, secrets) || undefined;
}

/** The values of the query that the log leaves out, as they were sent and decoded. */
function unloggedValues({ target, path }: Asked): string[] {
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
