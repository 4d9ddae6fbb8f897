// Parsers for settings' values. Their errors complete a sentence that starts with the setting's name.

import { isIP } from 'node:net';
import envVar from 'env-var';
import { HOUR, SECOND } from '../limits.ts';
import { proxyUrl } from '../net/egress.ts';
import { Problem } from '../problem.ts';
import { holdsKey } from '../secrets.ts';
import { parseDuration, parseRate } from '../units.ts';

/** Node's timers overflow at 24.8 days. */
const LONGEST_SETTING_MS = 24 * 24 * HOUR;

/** From the lowest. */
export const ACCESS_LEVELS = ['pull', 'push', 'manage'] as const;
export type Access = (typeof ACCESS_LEVELS)[number];

export interface Address {
  host: string;
  port: number;
}

export interface Network {
  address: string;
  prefix: number;
  family: 'ipv4' | 'ipv6';
}

/** In a list of accounts, this stands for every local one. */
export const EVERYONE = '*';

/** An entry such as `guest=pull` would match no account, and so leave `guest` with what `*` grants. */
const MISTYPED_ACCOUNT = /[=;"“”[\]\p{C}]|^['‘]|\s(pull|push|manage)$/iu;

/** An entry in a list of accounts. */
export interface Grant {
  name: string;
  isGroup: boolean;
  access: Access;
}

const { asArray, asBool, asEnum } = envVar.accessors;

export const text = (value: string): string => value;

export const boolean = (value: string): boolean => asBool(value);

export function oneOf<const T extends string>(...choices: T[]): (value: string) => T {
  return (value) => asEnum(value.toLowerCase(), choices) as T;
}

export function listOf<T>(parse: (item: string) => T): (value: string) => T[] {
  return (value) =>
    asArray(value)
      .map((item) => item.trim())
      .filter(Boolean)
      .map(parse);
}

export function duration(leastMs: number): (value: string) => number {
  return (value) => {
    const ms = parseDuration(value);
    if (ms < leastMs || ms > LONGEST_SETTING_MS) throw new Problem('invalid', `should be between ${leastMs}ms and 24d`);
    return ms;
  };
}

export function intervalOrNever(value: string): number | 'never' {
  return value.toLowerCase() === 'never' ? 'never' : duration(SECOND)(value);
}

export function streams(value: string): number {
  if (!/^([1-9]|1[0-6])$/.test(value)) throw new Problem('invalid', 'should be a whole number from 1 to 16');
  return Number(value);
}

export function rate(value: string): number {
  const bytesPerSecond = parseRate(value);
  if (bytesPerSecond < 1000) throw new Problem('invalid', 'should be at least 1kB/s', 'unset it for no limit');
  return bytesPerSecond;
}

export function serverUrls(value: string): URL[] {
  // Before any parsing, which would end a password at a `,`, `/`, `?`, `#` or `\`, and take a part of it for the host.
  if (value.includes('@')) throw new Problem('invalid', 'should hold no user name or password', 'use the key settings');
  const urls = listOf(serverUrl)(value);
  if (urls.length === 0) throw new Problem('invalid', 'should hold at least one URL');
  if (new Set(urls.map(serverName)).size < urls.length) throw new Problem('invalid', 'names a server twice');
  return urls;
}

/** A server's URL without a trailing slash, a query or a fragment, which a browser's address bar adds. */
export const serverName = (url: URL): string => (url.origin + url.pathname).replace(/\/+$/, '');

function serverUrl(value: string): URL {
  const text = value.includes('://') ? value : `https://${value}`;
  // The URL parser would take a stray quote, or a second URL, for a part of the host or the path.
  if (!/^https?:\/\/(?!.*:\/\/)[^\s;"'“”]+$/i.test(text) || !URL.canParse(text)) {
    const remedy = /[\s;]/.test(value) ? 'separate several by commas' : '';
    throw new Problem('invalid', 'should be an http:// or https:// URL, such as https://anka.example.com:8089', remedy);
  }
  const url = new URL(text);
  // A single word may be a password in the wrong place, so it is not repeated.
  const isSurelyHost = url.port !== '' || /\.|^localhost$/.test(url.hostname);
  const remedy = isSurelyHost ? `write ${serverName(url)}` : '';
  if (text !== value) throw new Problem('invalid', 'should begin with http:// or https://', remedy);
  if (url.search || url.hash) throw new Problem('invalid', 'should hold no query or fragment', remedy);
  return url;
}

export function egressProxy(value: string): string {
  if (value.toLowerCase() === 'none') return 'none';
  proxyUrl(value);
  return value;
}

export const access = oneOf(...ACCESS_LEVELS);

export const registryGrants = (value: string): Grant[] => grantsIn(value, 'root:manage,%admin:push,*:pull');

export function queueGrants(value: string): Grant[] {
  if (value.includes(':')) throw new Problem('invalid', 'should list accounts, such as root,%admin');
  return grantsIn(value, 'root,%admin');
}

function grantsIn(value: string, example: string): Grant[] {
  if (holdsKey(value)) throw new Problem('invalid', 'should list accounts, not a key');
  const invalid = () => new Problem('invalid', `should list accounts, such as ${example}`);
  const grants = listOf((entry) => {
    const [, mark, name, level = 'push'] = /^(%?)([^\s:%-][^:]*?)(?:\s*:\s*(pull|push|manage))?$/i.exec(entry) ?? [];
    if (!name || MISTYPED_ACCOUNT.test(name)) throw invalid();
    return { name, isGroup: mark === '%', access: access(level) };
  })(value);
  if (grants.length === 0) throw invalid();
  return grants;
}

/** `:port` and a bare port mean loopback, never every interface. */
export function listenAddress(value: string): Address {
  const [, name, port] = /^(?:(\[[^\]]+\]|[^:]*):)?(\d{1,5})$/.exec(value) ?? [];
  const host = !name || name.toLowerCase() === 'localhost' ? '127.0.0.1' : name.replace(/^\[|\]$/g, '');
  if (!port || Number(port) > 65_535 || !isIP(host)) {
    throw new Problem('invalid', 'should be an IP address and a port, such as 127.0.0.1:18089');
  }
  return { host, port: Number(port) };
}

export function network(value: string): Network {
  const [, address = '', prefix] = /^([^/]+)(?:\/(\d+))?$/.exec(value) ?? [];
  const bits = isIP(address) === 4 ? 32 : 128;
  if (!isIP(address) || Number(prefix ?? 0) > bits)
    throw new Problem('invalid', 'should list addresses or CIDRs, such as 10.0.4.0/24');
  return { address, prefix: Number(prefix ?? bits), family: bits === 32 ? 'ipv4' : 'ipv6' };
}

export function hostName(value: string): string {
  const name = /^([\w.-]+|\[[\da-f:.]+\])(:\d+)?$/i.exec(value)?.[1];
  if (!name) throw new Problem('invalid', 'should list host names, such as mac-01.example.com');
  return name.toLowerCase().replace(/\.$/, '');
}

export function keyId(value: string): string {
  if (/\p{Cc}/u.test(value) || value.length > 255 || holdsKey(value))
    throw new Problem('invalid', "should be the key's id, not the key");
  return value;
}

export function rootToken(value: string): string {
  if (value.length >= 10) return value;
  throw new Problem('invalid', 'is shorter than the 10 characters that Anka requires', "copy the server's root token");
}
