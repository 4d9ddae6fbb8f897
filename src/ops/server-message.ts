import { parseObject } from '../net/envelope.ts';
import { withoutKeys } from '../text.ts';
import type { Exchange, UpstreamError } from '../transfer/exchange.ts';

export const MAX_LOGGED_TEXT = 200;

/** These say which template it is. Any other parameter may be a client's secret. */
export const LOGGED_PARAMETERS = ['id', 'tag', 'version', 'name'];

type Asked = Pick<Exchange, 'request' | 'target' | 'path'>;

/** A server may repeat what it was sent, so all of that which could be a secret is taken out. */
export function serverMessage(
  upstreamError: UpstreamError | undefined,
  { request, target, path }: Asked,
): string | undefined {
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
