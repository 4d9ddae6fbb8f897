// Headers travel as flat lists of names and values, which keeps their order, case and repeats.
import type { IncomingMessage } from 'node:http';
import type { ServerAddress } from '../../shared/net/connection.ts';
import { withExactDisposition } from '../../shared/node-internals/http-messages.ts';

/** RFC 9110 section 7.6.1. */
const HOP_BY_HOP = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/**
 * Behind an ingress, Anka takes `Ssl-Client-*` as proof of identity. The others make some gateways act on another
 * method or path than the one that the policy judged.
 */
const NEVER_FROM_CLIENTS = /^(host|ssl.client.*|x.(http.)?method(.override)?|x.(original|rewrite).ur[il])$/;

export function without(headers: string[], isUnwanted: (lowerCaseName: string) => boolean): string[] {
  const kept: string[] = [];
  for (let index = 0; index < headers.length; index += 2) {
    const name = headers[index] as string;
    if (!isUnwanted(name.toLowerCase())) kept.push(name, headers[index + 1] as string);
  }
  return kept;
}

export function statedLength({ headers }: IncomingMessage): number | undefined {
  return headers['content-length'] === undefined ? undefined : Number(headers['content-length']);
}

export const isPage = ({ headers }: IncomingMessage): boolean => headers['content-type']?.includes('html') ?? false;

export const isMultipart = ({ headers }: IncomingMessage): boolean =>
  /^multipart\//i.test(headers['content-type'] ?? '');

export function indexOfHeader(headers: string[], lowerCaseName: string): number {
  return headers.findIndex((text, index) => index % 2 === 0 && text.toLowerCase() === lowerCaseName);
}

function hopByHopOf({ headers }: IncomingMessage): (name: string) => boolean {
  const named = headers.connection?.toLowerCase().split(/\s*,\s*/) ?? [];
  // Dropping the length on a client's say would let it pass its body off as a second request.
  return (name) => HOP_BY_HOP.has(name) || (named.includes(name) && name !== 'content-length');
}

export function requestHeaders(request: IncomingMessage): string[] {
  const isHopByHop = hopByHopOf(request);
  // Tools that are given no token may send the header all the same.
  const isEmptyCredential = (name: string) => name === 'authorization' && !request.headers.authorization;
  const headers = without(
    request.rawHeaders,
    (name) => isHopByHop(name) || NEVER_FROM_CLIENTS.test(name) || isEmptyCredential(name),
  );
  const { 'transfer-encoding': coding, 'content-length': length } = request.headers;
  // For these methods, Node announces a chunked body unless it is told the length.
  const needsLength = !/^(GET|HEAD|DELETE|OPTIONS)$/.test(request.method ?? '');
  if (coding) headers.push('Transfer-Encoding', coding);
  else if (!length && needsLength) headers.push('Content-Length', '0');
  return withExactDisposition(headers);
}

export function replyHeaders(
  reply: IncomingMessage,
  upstream: ServerAddress,
  listenerHost: string | undefined,
): string[] {
  const headers = without(reply.rawHeaders, hopByHopOf(reply));
  const { location } = reply.headers;
  const index = location === undefined ? -1 : indexOfHeader(headers, 'location');
  if (location && index >= 0) headers[index + 1] = relocate(location, upstream, listenerHost);
  // Node takes off only the chunking, so any other coding is still on the bytes.
  const coding = reply.headers['transfer-encoding'];
  if (coding && /,\s*chunked$/i.test(coding)) headers.push('Transfer-Encoding', coding);
  return withExactDisposition(headers);
}

/** Points a redirect within the upstream back at the listener, where the client has a credential. */
function relocate(location: string, { url, prefix }: ServerAddress, listenerHost: string | undefined): string {
  const [, origin, target = ''] = /^((?:https?:)?\/\/[^/?#]*)?(.*)$/is.exec(location) ?? [];
  const isUpstream = origin ? isOriginOf(url, origin) : target.startsWith('/');
  const rest = target.slice(prefix.length);
  const isUnderPrefix = target.startsWith(prefix) && /^($|[/?#])/.test(rest);
  if (!isUpstream || !isUnderPrefix) return location;
  const path = rest.startsWith('/') ? rest : `/${rest}`;
  return origin && listenerHost ? `http://${listenerHost}${path}` : path;
}

function isOriginOf(server: URL, origin: string): boolean {
  if (!URL.canParse(origin, server.href)) return false;
  const named = new URL(origin, server);
  // Behind a gateway that ends TLS, a server calls itself http://.
  const mayBeBehindTls = named.protocol === 'http:' && server.protocol === 'https:';
  if (mayBeBehindTls) return named.host === server.host || named.host === `${server.host}:443`;
  return named.origin === server.origin;
}
