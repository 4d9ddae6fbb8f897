// Tells where an entry of the CLI's list points. Nothing records which entry we made, so its URL has to show that.
import { isIP } from 'node:net';
import { accepts, addressOf, isLoopback, isOwnAddress, isWildcard } from '../../shared/net/addresses.ts';
import type { Address } from '../../shared/settings/values.ts';
import type { Registry } from './registries.ts';

/** The name under which `connect` lists the proxy. */
export const ENTRY = 'proxy';

export interface ProxyAddresses {
  /** The registry listener, which is where the CLI is to point. */
  listener: Address;
  /** Every address at which the proxy answers at this moment. */
  inUse: Address[];
  /** The real registries, in order of preference. */
  upstreams: string[];
}

export function pointsAt({ url }: Registry, listener: Address): boolean {
  const address = plainAddressIn(url);
  return address !== undefined && isSameListener(address, listener);
}

export function belongsToProxy(entry: Registry, { listener, inUse }: ProxyAddresses): boolean {
  return [listener, ...inUse].some((own) => pointsAt(entry, own));
}

/** `connect` may have written this for an earlier listener: an IP address of this machine, at which nothing answers. */
export async function looksLeftBehind({ url }: Registry, { upstreams }: ProxyAddresses): Promise<boolean> {
  const address = plainAddressIn(url);
  if (!address || isIP(address.host) === 0) return false;
  if (upstreams.some((upstream) => isSameUrl(upstream, url))) return false;
  return (await isOnThisMachine(address)) && !(await accepts(address));
}

/** A slash at the end, or the case of the host, makes no difference. */
export function isSameUrl(one: string, other: string): boolean {
  const bare = (text: string) => (URL.canParse(text) ? new URL(text).href.replace(/\/+$/, '') : text);
  return bare(one) === bare(other);
}

/** A name is never looked up, because the proxy listens only on an IP address. */
export async function isOnThisMachine({ host }: Address): Promise<boolean> {
  return isLoopback(host) || (isIP(host) !== 0 && (await isOwnAddress(host)));
}

/** Undefined unless the URL is of the kind that the proxy has: HTTP, with no path. */
function plainAddressIn(text: string): Address | undefined {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  return url?.protocol === 'http:' && /^\/*$/.test(url.pathname) ? addressOf(url) : undefined;
}

function isSameListener(one: Address, other: Address): boolean {
  const usual = (host: string) => (isWildcard(host) || host === 'localhost' || host === '::1' ? '127.0.0.1' : host);
  return one.port === other.port && usual(one.host) === usual(other.host);
}
