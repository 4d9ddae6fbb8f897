import { connect as connectTcp, type Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { Failure, messageOf } from '../failure.ts';
import { LIMITS, SECOND } from '../limits.ts';
import { delayWriteErrors } from '../node-internals/socket-errors.ts';
import { Dialer } from './dialer.ts';
import { conventionalProxyFor, type Egress, type EgressSettings, proxyUrl, tunnel } from './egress.ts';
import { type CertificateExpiries, TlsClient, type TlsSettings } from './tls-client.ts';
import { Wire } from './wire.ts';

/** After a write has failed, for reading the answer with which the server refused the upload. */
const EARLY_ANSWER_MS = SECOND;

export type { CertificateExpiries, TlsSettings };

export interface NetworkSettings {
  tls?: TlsSettings;
  egress?: EgressSettings;
}

type Way = Egress | 'direct';

/** Opens connections to one server, directly or through an egress proxy. */
export class Connector {
  readonly #url: URL;
  readonly #tlsSettings: TlsSettings;
  readonly #tls: TlsClient;
  readonly #dialer: Dialer;
  /** The settings name one egress proxy at most. */
  #proxyDialer?: Dialer;
  /** The one that worked last comes first. */
  #ways: Way[];

  constructor(url: URL, { tls = {}, egress = {} }: NetworkSettings) {
    this.#url = url;
    this.#tlsSettings = tls;
    this.#tls = new TlsClient(url, 'server', tls);
    this.#dialer = new Dialer(url, url.origin);
    this.#ways = waysTo(url, egress);
  }

  get expiries(): CertificateExpiries {
    return this.#tls.expiries;
  }

  /** The setting that names the proxy in use, if one is. */
  get egress(): string | undefined {
    const [way] = this.#ways;
    return way === 'direct' ? undefined : way?.setting;
  }

  /** For a look at the connection itself. Requests need `open`. */
  async connect(isSecure?: boolean): Promise<Socket> {
    const { socket } = await this.open(isSecure);
    return socket;
  }

  /** Resolves once the wire can carry a request. So if it rejects, no request has reached the server. */
  async open(isSecure = this.#url.protocol === 'https:'): Promise<Wire> {
    const failures: Failure[] = [];
    for (const way of this.#ways) {
      try {
        const wire = way === 'direct' ? await this.#openDirectly(isSecure) : await this.#openThrough(way, isSecure);
        this.#ways = [way, ...this.#ways.filter((other) => other !== way)];
        delayWriteErrors(wire.socket, EARLY_ANSWER_MS);
        return wire;
      } catch (error) {
        const failure = Failure.from(error);
        if (failure.code === 'local') throw failure;
        failures.push(failure);
      }
    }
    throw failures.reduce(
      (first, second) => new Failure(second.code, `${first.problem}, and ${second.problem}`, second.remedy),
    );
  }

  async #openDirectly(isSecure: boolean): Promise<Wire> {
    // TLS is prepared before dialling, because a server may not wait for a slow keychain.
    const connect = isSecure ? await this.#tls.prepare() : connectTcp;
    const wire = await this.#dialer.dial((options) => new Wire((onread) => connect({ ...options, onread })));
    if (isSecure) await this.#tls.verify(wire.socket as TLSSocket);
    return wire;
  }

  async #openThrough(egress: Egress, isSecure: boolean): Promise<Wire> {
    const startTls = isSecure ? await this.#tls.prepare() : undefined;
    const proxy = urlOf(egress);
    const socket = await this.#connectToProxy(proxy, egress);
    await tunnel(socket, proxy, egress.setting, this.#url, LIMITS.connectMs);
    if (!startTls) return new Wire(socket);
    const secure = startTls({ socket });
    await this.#tls.verify(secure);
    return new Wire(secure);
  }

  async #connectToProxy(proxy: URL, { setting }: Egress): Promise<Socket> {
    this.#proxyDialer ??= new Dialer(proxy, `the proxy ${proxy.origin} (${setting})`);
    const tls = new TlsClient(proxy, 'proxy', this.#tlsSettings);
    const startTls = proxy.protocol === 'https:' ? await tls.prepare() : undefined;
    const { socket } = await this.#proxyDialer.dial((options) => ({ socket: connectTcp(options) }));
    if (!startTls) return socket;
    const secure = startTls({ socket });
    await tls.verify(secure);
    return secure;
  }
}

function waysTo(url: URL, egress: EgressSettings): Way[] {
  if (egress.forced) return [egress.forced];
  const fallback = conventionalProxyFor(url, egress);
  return fallback ? ['direct', fallback] : ['direct'];
}

function urlOf({ setting, value }: Egress): URL {
  try {
    return proxyUrl(value);
  } catch (error) {
    throw new Failure('unreachable', `${setting} ${messageOf(error)}`);
  }
}
