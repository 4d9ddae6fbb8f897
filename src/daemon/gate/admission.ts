import type { IncomingMessage } from 'node:http';
import { BlockList, isIPv4, type Socket } from 'node:net';
import { Failure } from '../../shared/failure.ts';
import { isLoopback, unmapped } from '../../shared/net/addresses.ts';
import type { Settings } from '../../shared/settings/settings.ts';

export type Admission = (request: IncomingMessage, socket: Socket) => Failure | undefined;

/** Who may talk to any of the listeners. */
export function createAdmission({
  allowClients,
  allowHosts,
}: Pick<Settings, 'allowClients' | 'allowHosts'>): Admission {
  const clients = new BlockList();
  for (const { address, prefix, family } of allowClients) clients.addSubnet(address, prefix, family);

  function isKnownClient(socket: Socket): boolean {
    const peer = unmapped(socket.remoteAddress ?? '');
    return isLoopback(peer) || (peer !== '' && clients.check(peer, isIPv4(peer) ? 'ipv4' : 'ipv6'));
  }

  /** DNS rebinding gives a web page our address under the page's own name. */
  function isOurName({ headers: { host } }: IncomingMessage, socket: Socket): boolean {
    if (host === undefined) return true;
    const name = host.toLowerCase().replace(/\.?(:\d*)?$/, '');
    return isLoopback(name) || allowHosts.includes(name) || unmapped(name) === unmapped(socket.localAddress ?? '-');
  }

  return (request, socket) => {
    const { method, url = '', headers } = request;
    if (!isKnownClient(socket))
      return new Failure('refused', 'this client is not allowed', 'add it to ANKA_PROXY_ALLOW_CLIENTS');
    if (method === 'CONNECT' || method === 'TRACE') return new Failure('refused', `${method} is not supported`);
    if (!url.startsWith('/')) {
      return new Failure(
        'refused',
        'the target is not a path',
        "use this address as the server's URL, not as an HTTP proxy",
      );
    }
    if (!hasOneHost(request)) return new Failure('malformed', 'the request needs exactly one Host header');
    if (!isOurName(request, socket))
      return new Failure('refused', 'this Host is not allowed', 'add it to ANKA_PROXY_ALLOW_HOSTS');
    if (headers.origin !== undefined || (headers['sec-fetch-site'] ?? 'none') !== 'none') {
      return new Failure('refused', 'requests from web pages are not allowed');
    }
    return undefined;
  };
}

/** RFC 9112 section 3.2. HTTP/1.0 monitors may send none. */
function hasOneHost({ rawHeaders, httpVersion }: IncomingMessage): boolean {
  const count = rawHeaders.filter((text, index) => index % 2 === 0 && text.toLowerCase() === 'host').length;
  return count === 1 || (count === 0 && httpVersion === '1.0');
}
