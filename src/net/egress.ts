// Which proxy leads to a server, and the tunnel through it.
import http from 'node:http';
import { BlockList, isIP, type Socket } from 'node:net';
import { unescape as percentDecode } from 'node:querystring';
import { Failure } from '../failure.ts';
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
    throw new Error("is a SOCKS proxy, which is not supported; give an HTTP proxy's URL");
  if (/^(pac\+|file:)|(\.pac|\/wpad\.dat)(\?.*)?$/i.test(value))
    throw new Error('is a PAC file, which is not evaluated; give the proxy that it returns, as http://HOST:PORT');
  const text = value.includes('://') ? value : `http://${value}`;
  if (!/^https?:/i.test(text) || !URL.canParse(text))
    throw new Error('should be a URL such as http://proxy.example.com:3128, with any password percent-encoded');
  const url = new URL(text);
  if (url.protocol === 'http:' && !url.port && !/:80(\/|$)/.test(text)) url.port = '1080';
  return url;
}

export function conventionalProxyFor(url: URL, { conventional = {} }: EgressSettings): Egress | undefined {
  const isExcepted = conventional.exceptions?.split(/[\s,]+/).some((entry) => covers(entry, url));
  return isExcepted ? undefined : conventional[url.protocol === 'https:' ? 'https' : 'http'];
}

/** An entry of NO_PROXY: `*`, a name with its subdomains, an address or a CIDR. */
function covers(entry: string, { hostname }: URL): boolean {
  const host = unmapped(hostname).replace(/\.$/, '');
  const [name = '', bits] = unmapped(entry.toLowerCase()).split('/');
  if (entry === '*') return true;
  if (!isIP(host)) return `.${host}`.endsWith(`.${name.replace(/^\.|\.$/g, '')}`);
  const [family, longest] = isIP(host) === 4 ? (['ipv4', 32] as const) : (['ipv6', 128] as const);
  const prefix = Number(bits ?? longest);
  if (isIP(name) !== isIP(host) || !Number.isInteger(prefix) || prefix < 0 || prefix > longest) return false;
  const network = new BlockList();
  network.addSubnet(name, prefix, family);
  return network.check(host, family);
}

/** Asks the proxy at the other end of `socket` to connect it to `server`. */
export function tunnel(socket: Socket, proxy: URL, setting: string, server: URL, ms: number): Promise<void> {
  const [name, target] = [`the proxy ${proxy.origin} (${setting})`, hostAndPort(addressOf(server))];
  const login = Buffer.from(`${percentDecode(proxy.username)}:${percentDecode(proxy.password)}`).toString('base64');
  const headers = { Host: target, ...(proxy.username && { 'Proxy-Authorization': `Basic ${login}` }) };
  const request = http.request({ createConnection: () => socket, method: 'CONNECT', path: target, headers });
  const cancel = deadline(ms, () => {
    const problem = `${name} did not connect to ${target} within ${formatDuration(ms)}`;
    request.destroy(new Failure('unreachable', problem, 'check that it is an HTTP proxy, and can reach the server'));
  });
  return new Promise<void>((resolve, reject) => {
    request.on('error', (error) => reject(explain(error, name, 'connect')));
    request.on('connect', ({ statusCode = 0, headers }) => {
      if (statusCode < 300) return resolve();
      socket.destroy();
      const [problem, remedy] = refusal(statusCode, headers['proxy-authenticate'] ?? 'Basic', proxy, target);
      reject(new Failure('unreachable', `${name} ${problem} (HTTP ${statusCode})`, remedy));
    });
    request.end();
  }).finally(cancel);
}

function refusal(status: number, challenge: string, { username }: URL, target: string): [string, string] {
  if (status >= 500) return [`could not reach ${target}`, 'check the server, and the route from the proxy to it'];
  // tinyproxy answers a wrong password with 401.
  if (status !== 407 && status !== 401)
    return [`refuses to CONNECT to ${target}`, 'ask its operator to allow that host and port'];
  if (!/\bbasic\b/i.test(challenge))
    return ['wants a kind of login other than Basic', 'ask its operator to exempt this machine'];
  return username
    ? ['refused the user name or password', 'correct them, percent-encoding any special characters']
    : ['wants a user name and password', 'write its URL as http://USER:PASSWORD@HOST:PORT'];
}
