import { isIP, type Socket } from 'node:net';
import type { PeerCertificate, SecureContext, TLSSocket } from 'node:tls';
import { Failure, messageOf } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { addressOf } from './addresses.ts';
import { deadline } from './deadline.ts';
import { dial } from './dial.ts';
import { conventionalProxyFor, type Egress, type EgressSettings, proxyUrl, tunnel } from './egress.ts';
import { explain, explainTls, type Trust } from './explain.ts';
import type { Done } from './parser-stream.ts';
import { Resolver } from './resolver.ts';

export interface TlsSettings extends Trust {
  rejectUnauthorized?: boolean;
  /** Made when first needed, as reading the system's store takes a while. A proxy is shown no client certificate. */
  contextFor?(peer: 'server' | 'proxy'): Promise<SecureContext>;
}

export interface CertificateExpiries {
  client?: number;
  server?: number;
}

export interface NetworkSettings {
  tls?: TlsSettings;
  egress?: EgressSettings;
}

/** Opens connections to one server, by the route that works. */
export class Connector {
  /** As of the last full TLS handshake. */
  readonly expiries: CertificateExpiries = {};
  readonly #url: URL;
  readonly #tls: TlsSettings;
  readonly #resolver: Resolver;
  /** The one that worked last comes first. Undefined is the direct route. */
  #routes: (Egress | undefined)[];
  #tlsSession?: Buffer;
  #certificateSeenAt = Number.NEGATIVE_INFINITY;

  constructor(url: URL, { tls = {}, egress = {} }: NetworkSettings) {
    this.#url = url;
    this.#tls = tls;
    this.#resolver = new Resolver();
    const fallback = conventionalProxyFor(url, egress);
    this.#routes = egress.forced ? [egress.forced] : fallback ? [undefined, fallback] : [undefined];
  }

  /** The setting that names the proxy in use, if one is. */
  get egress(): string | undefined {
    return this.#routes[0]?.setting;
  }

  /** Resolves once the socket can carry a request. So if it rejects, nothing has reached the server. */
  async connect(isSecure = this.#url.protocol === 'https:'): Promise<Socket> {
    const failures: Failure[] = [];
    // Before dialling, as a server may not wait for a slow keychain.
    if (isSecure) await this.#tls.contextFor?.('server');
    for (const route of this.#routes) {
      try {
        const plain = await (route ? this.#through(route) : this.#dial(this.#url.origin, this.#url));
        const socket = isSecure ? await this.#secure(plain, this.#url, 'server') : plain;
        this.#routes = [route, ...this.#routes.filter((other) => other !== route)];
        readBeforeFailing(socket);
        return socket;
      } catch (error) {
        const failure = Failure.from(error);
        if (failure.code === 'local') throw failure;
        failures.push(failure);
      }
    }
    const [first, second] = failures as [Failure, Failure?];
    throw second ? new Failure(second.code, `${first.problem}, and ${second.problem}`, second.remedy) : first;
  }

  async #dial(name: string, url: URL): Promise<Socket> {
    const { host, port } = addressOf(url);
    const addresses = await this.#resolver.addressesOf(host).catch((error: unknown) => {
      throw explain(error, name, 'connect');
    });
    return (await dial(name, addresses, port, LIMITS.connectMs)).setKeepAlive(true, LIMITS.upstreamKeepAliveMs);
  }

  async #through({ setting, value }: Egress): Promise<Socket> {
    let proxy: URL;
    try {
      proxy = proxyUrl(value);
    } catch (error) {
      throw new Failure('unreachable', `${setting} ${messageOf(error)}`);
    }
    const plain = await this.#dial(`the proxy ${proxy.origin} (${setting})`, proxy);
    const socket = proxy.protocol === 'https:' ? await this.#secure(plain, proxy, 'proxy') : plain;
    await tunnel(socket, proxy, setting, this.#url, LIMITS.connectMs);
    return socket;
  }

  async #secure(plain: Socket, url: URL, peer: 'server' | 'proxy'): Promise<Socket> {
    const { rejectUnauthorized = true, contextFor } = this.#tls;
    const [{ connect }, secureContext] = await Promise.all([import('node:tls'), contextFor?.(peer)]);
    const [{ host }, { tlsMs }] = [addressOf(url), LIMITS];
    const name = peer === 'proxy' ? `the proxy ${url.origin}` : url.origin;
    const mayResume = peer === 'server' && performance.now() - this.#certificateSeenAt < LIMITS.tlsSessionMs;
    const session = mayResume ? this.#tlsSession : undefined;
    // RFC 6066 section 3: SNI carries names, never addresses.
    const servername = isIP(host) ? undefined : host;
    // The verdict is acted on below, where the chain that was refused can still be looked at.
    const socket = connect({
      socket: plain,
      host,
      servername,
      secureContext,
      session,
      ALPNProtocols: ['http/1.1'],
      rejectUnauthorized: false,
    });
    const cancel = deadline(tlsMs, () => {
      const problem = `${name} did not finish the TLS handshake within ${tlsMs / 1000}s`;
      socket.destroy(new Failure('unreachable', problem, 'check the URL, the server and any firewall between'));
    });
    const isAccepted = () => socket.authorized || !rejectUnauthorized;
    // Node does not check the name again on a resumed session, so only those of accepted connections are kept.
    socket.on('session', (ticket) => {
      if (peer === 'server' && isAccepted()) this.#tlsSession = ticket;
    });
    await new Promise<void>((resolve, reject) => {
      socket.on('error', (error) => reject(explain(error, name, 'tls')));
      socket.once('close', () => reject(explain(undefined, name, 'tls')));
      socket.once('secureConnect', () => {
        if (peer === 'server' && !socket.isSessionReused()) this.#noteCertificates(socket);
        if (isAccepted()) return resolve();
        reject(explainTls(String(socket.authorizationError), socket.getPeerCertificate(true), name, this.#tls));
        socket.destroy();
      });
    })
      .catch((failure: unknown) => {
        this.#tlsSession = undefined;
        throw failure;
      })
      .finally(cancel);
    return socket;
  }

  #noteCertificates(socket: TLSSocket): void {
    const endOf = (certificate: unknown) =>
      Date.parse((certificate as Partial<PeerCertificate> | null)?.valid_to ?? '') || undefined;
    this.expiries.server = endOf(socket.getPeerCertificate());
    this.expiries.client = endOf(socket.getCertificate());
    this.#certificateSeenAt = performance.now();
  }
}

/**
 * A server that refuses an upload answers and closes, and our next write fails. Node would destroy the socket at once,
 * with the answer unread. Holding the write's error back lets the reading side tell the story.
 */
function readBeforeFailing(socket: Socket): void {
  const patient =
    (done: Done): Done =>
    (error) =>
      error ? setTimeout(done, LIMITS.earlyAnswerMs, error).unref() : done();
  const { _write: write, _writev: writev } = socket;
  socket._write = (chunk, encoding, done) => write.call(socket, chunk, encoding, patient(done));
  socket._writev = (chunks, done) => writev?.call(socket, chunks, patient(done));
}
