import { isIPv4 } from 'node:net';

export function isLoopback(host: string): boolean {
  const bare = unmapped(host);
  return bare === 'localhost' || bare === '::1' || (bare.startsWith('127.') && isIPv4(bare));
}

export function isWildcard(host: string): boolean {
  return host === '0.0.0.0' || host === '::';
}

/** Without the brackets of a URL, or the IPv6 form in which a dual-stack socket reports an IPv4 address. */
export function unmapped(host: string): string {
  return host.replace(/^\[(.*)\]$/, '$1').replace(/^::ffff:(?=\d+\.)/, '');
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
