// Which proxy leads to a server, and the tunnel through it.

import http from 'node:http';
import { BlockList, isIP, type Socket } from 'node:net';
import { unescape as percentDecode } from 'node:querystring';
import { Failure } from '../failure.ts';
import { Problem } from '../problem.ts';
import { formatDuration } from '../units.ts';
import { addressOf, hostAndPort, unmapped } from './addresses.ts';
import { deadline } from './deadline.ts';
import { explain } from './explain.ts';

export interface Egress {
  /** Where it was set, for messages. The value may hold a password. */
  setting: string;
  value: string;
}

export interface EgressSettings {
  /** Always used. */
  forced?: Egress;
  /** curl's variables, for when the direct route does not connect. */
  conventional?: { http?: Egress; https?: Egress; exceptions?: string };
}

/** As curl, takes a value without a scheme as HTTP, and 1080 as its port. Errors never repeat the value. */
export function proxyUrl(value: string): URL {
  if (/^socks/i.test(value) && value.includes('://'))
    throw new Problem('invalid', 'is a SOCKS proxy, which is not supported', "give an HTTP proxy's URL");
  if (/^(pac\+|file:)|(\.pac|\/wpad\.dat)(\?.*)?$/i.test(value)) {
    const remedy = 'give the proxy that it returns, as http://HOST:PORT';
    throw new Problem('invalid', 'is a PAC file, which is not evaluated', remedy);
  }
  const text = value.includes('://') ? value : `http://${value}`;
  // A `/`, `?`, `#` or `\` ends the login early. The parser then takes a part of the password for the host.
  const isLoginCut = /^https?:\/\/.*[/?#\\].*@/is.test(text);
  if (!/^https?:\/\//i.test(text) || !URL.canParse(text) || isLoginCut) {
    const problem = 'should be a URL such as http://proxy.example.com:3128, with any password percent-encoded';
    throw new Problem('invalid', problem);
  }
  const url = new URL(text);
  // The parser drops a port that is the scheme's own.
  const namesPort = url.port !== '' || /:80(\/|$)/.test(text);
  if (url.protocol === 'http:' && !namesPort) url.port = '1080';
  return url;
}

export function conventionalProxyFor(url: URL, { conventional = {} }: EgressSettings): Egress | undefined {
  const isExcepted = conventional.exceptions?.split(/[\s,]+/).some((entry) => covers(entry, url));
  return isExcepted ? undefined : conventional[url.protocol === 'https:' ? 'https' : 'http'];
}

/** An entry of NO_PROXY is `*`, a name with its subdomains, an address or a CIDR. */
function covers(entry: string, { hostname }: URL): boolean {
  if (entry === '*') return true;
  const host = unmapped(hostname).replace(/\.$/, '');
  const [name = '', bits] = unmapped(entry.toLowerCase()).split('/');
  if (isIP(host)) return isInNetwork(host, name, bits);
  return `.${host}`.endsWith(`.${name.replace(/^\.|\.$/g, '')}`);
}

function isInNetwork(address: string, base: string, bits: string | undefined): boolean {
  if (isIP(base) !== isIP(address)) return false;
  const family = isIP(address) === 4 ? 'ipv4' : 'ipv6';
  const longest = family === 'ipv4' ? 32 : 128;
  const prefix = Number(bits ?? longest);
  if (!Number.isInteger(prefix) || prefix < 0 || prefix > longest) return false;
  const network = new BlockList();
  network.addSubnet(base, prefix, family);
  return network.check(address, family);
}

/** Asks the proxy at the other end of `socket` to connect it to `server`. */
export function tunnel(socket: Socket, proxy: URL, setting: string, server: URL, ms: number): Promise<void> {
  const name = `the proxy ${proxy.origin} (${setting})`;
  const target = hostAndPort(addressOf(server));
  const login = Buffer.from(`${percentDecode(proxy.username)}:${percentDecode(proxy.password)}`).toString('base64');
  const headers = { Host: target, ...(proxy.username && { 'Proxy-Authorization': `Basic ${login}` }) };
  const request = http.request({ createConnection: () => socket, method: 'CONNECT', path: target, headers });
  const cancel = deadline(ms, () => {
    const problem = `${name} did not connect to ${target} within ${formatDuration(ms)}`;
    request.destroy(new Failure('unreachable', problem, 'check that it is an HTTP proxy, and can reach the server'));
  });
  return new Promise<void>((resolve, reject) => {
    request.on('error', (error) => reject(explain(error, name, 'connect')));
    request.on('connect', (reply) => {
      if ((reply.statusCode ?? 0) < 300) return resolve();
      socket.destroy();
      reject(whyRefused(reply, { name, target, hasLogin: proxy.username !== '' }));
    });
    request.end();
  }).finally(cancel);
}

function whyRefused(
  { statusCode: status = 0, headers }: http.IncomingMessage,
  { name, target, hasLogin }: { name: string; target: string; hasLogin: boolean },
): Failure {
  const refusal = (what: string, remedy: string) =>
    new Failure('unreachable', `${name} ${what} (HTTP ${status})`, remedy);
  if (status >= 500)
    return refusal(`could not reach ${target}`, 'check the server, and the route from the proxy to it');
  // tinyproxy answers a wrong password with 401.
  if (status !== 407 && status !== 401)
    return refusal(`refuses to CONNECT to ${target}`, 'ask its operator to allow that host and port');
  if (!/\bbasic\b/i.test(headers['proxy-authenticate'] ?? 'Basic'))
    return refusal('wants a kind of login other than Basic', 'ask its operator to exempt this machine');
  if (hasLogin)
    return refusal('refused the user name or password', 'correct them, percent-encoding any special characters');
  return refusal('wants a user name and password', 'write its URL as http://USER:PASSWORD@HOST:PORT');
}
