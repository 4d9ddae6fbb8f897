import { once } from 'node:events';
import { connect, createServer, isIPv4 } from 'node:net';
import { codeOf } from '../failure.ts';
import { LIMITS } from '../limits.ts';

export function isLoopback(host: string): boolean {
  const bare = unmapped(host);
  return bare === 'localhost' || bare === '::1' || (bare.startsWith('127.') && isIPv4(bare));
}

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}

/** Without the brackets of a URL, or the IPv6 form in which a dual-stack socket reports an IPv4 address. */
export function unmapped(host: string): string {
  const bare = host.startsWith('[') && host.endsWith(']') ? host.slice(1, -1) : host;
  return bare.startsWith('::ffff:') ? bare.replace(/^::ffff:(?=\d+\.)/, '') : bare;
}

export function hostAndPort({ host, port }: { host: string; port: number }): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/** The URL at which this machine reaches one of its own listeners. */
export function localUrl({ host, port }: { host: string; port: number }): string {
  return `http://${hostAndPort({ host: isWildcard(host) ? '127.0.0.1' : host, port })}`;
}

export function addressOf(url: URL): { host: string; port: number } {
  return { host: unmapped(url.hostname), port: Number(url.port || (url.protocol === 'https:' ? 443 : 80)) };
}

/** Why this process could not listen there. */
export async function bindError(address: { host: string; port: number }): Promise<string | undefined> {
  const server = createServer();
  try {
    await once(server.listen(address), 'listening');
    await once(server.close(), 'close');
    return undefined;
  } catch (error) {
    return codeOf(error);
  }
}

/** Whether something listens at one of this machine's own addresses. */
export async function accepts({ host, port }: { host: string; port: number }): Promise<boolean> {
  const socket = connect({ host: isWildcard(host) ? '127.0.0.1' : host, port });
  const signal = AbortSignal.timeout(LIMITS.healthMs);
  const isAccepted = await once(socket, 'connect', { signal }).then(Boolean, () => false);
  socket.destroy();
  return isAccepted;
}

/** Only an address of this machine can be bound. Any doubt counts as yes. */
export async function isOwnAddress(host: string): Promise<boolean> {
  return isLoopback(host) || (await bindError({ host: unmapped(host), port: 0 })) !== 'EADDRNOTAVAIL';
}
