import { isIP, type Socket, type TcpNetConnectOpts } from 'node:net';
import type { PeerCertificate, SecureContext, TLSSocket } from 'node:tls';
import { Failure } from '../failure.ts';
import { LIMITS, MINUTE } from '../limits.ts';
import { addressOf } from './addresses.ts';
import { deadline } from './deadline.ts';
import { CHECK_ROUTE, explain, explainTls, type Trust } from './explain.ts';

/** A resumed TLS session does not show that the server has a new certificate. */
const TLS_SESSION_MS = 10 * MINUTE;

type Peer = 'server' | 'proxy';

export interface TlsSettings extends Trust {
  rejectUnauthorized?: boolean;
  /** Made when first needed, as reading the system's store takes a while. A proxy is shown no client certificate. */
  contextFor?(peer: Peer): Promise<SecureContext>;
}

export interface CertificateExpiries {
  client?: number;
  server?: number;
}

/** What TLS runs on: a connection that exists, or one that it dials. Node takes `onread` only for the second. */
type Transport = { socket: Socket } | TcpNetConnectOpts;

/** Makes the TLS connections to one peer, and resumes its sessions. */
export class TlsClient {
  /** As of the last full handshake. */
  readonly expiries: CertificateExpiries = {};
  readonly #url: URL;
  readonly #peer: Peer;
  readonly #settings: TlsSettings;
  #session?: Buffer;
  #certificateSeenAt = Number.NEGATIVE_INFINITY;

  constructor(url: URL, peer: Peer, settings: TlsSettings) {
    this.#url = url;
    this.#peer = peer;
    this.#settings = settings;
  }

  /** Loads what TLS needs, and returns a function that starts a handshake. Pass its socket to `verify` before using it. */
  async prepare(): Promise<(transport: Transport) => TLSSocket> {
    const { connect } = await import('node:tls');
    const secureContext = await this.#settings.contextFor?.(this.#peer);
    const { host } = addressOf(this.#url);
    return (transport) => {
      const mayResume = performance.now() - this.#certificateSeenAt < TLS_SESSION_MS;
      return connect({
        host,
        ...transport,
        // RFC 6066 section 3: SNI carries names, never addresses. The certificate is checked against this, or `host`.
        servername: isIP(host) ? undefined : host,
        secureContext,
        session: mayResume ? this.#session : undefined,
        ALPNProtocols: ['http/1.1'],
        // `verify` refuses the peer instead, because there the chain that was refused can still be looked at.
        rejectUnauthorized: false,
      });
    };
  }

  /** Resolves when the handshake has ended and the peer is accepted. Otherwise the socket is destroyed. */
  async verify(socket: TLSSocket): Promise<void> {
    const name = this.#peer === 'proxy' ? `the proxy ${this.#url.origin}` : this.#url.origin;
    // Node does not check the name again on a resumed session, so only those of accepted connections are kept.
    socket.on('session', (session) => {
      if (this.#isAccepted(socket)) this.#session = session;
    });
    const cancelDeadline = deadline(LIMITS.tlsMs, () => {
      const problem = `${name} did not finish the TLS handshake within ${LIMITS.tlsMs / 1000}s`;
      socket.destroy(new Failure('unreachable', problem, CHECK_ROUTE));
    });
    try {
      await this.#handshake(socket, name);
    } catch (failure) {
      this.#session = undefined;
      throw failure;
    } finally {
      cancelDeadline();
    }
  }

  #handshake(socket: TLSSocket, name: string): Promise<void> {
    return new Promise((resolve, reject) => {
      socket.on('error', (error) => reject(explain(error, name, 'tls')));
      socket.once('close', () => reject(explain(undefined, name, 'tls')));
      socket.once('secureConnect', () => {
        if (!socket.isSessionReused()) this.#noteCertificates(socket);
        if (this.#isAccepted(socket)) return resolve();
        reject(explainTls(String(socket.authorizationError), socket.getPeerCertificate(true), name, this.#settings));
        socket.destroy();
      });
    });
  }

  #isAccepted(socket: TLSSocket): boolean {
    return socket.authorized || this.#settings.rejectUnauthorized === false;
  }

  #noteCertificates(socket: TLSSocket): void {
    this.expiries.server = expiryOf(socket.getPeerCertificate());
    this.expiries.client = expiryOf(socket.getCertificate());
    this.#certificateSeenAt = performance.now();
  }
}

function expiryOf(certificate: Partial<PeerCertificate> | null): number | undefined {
  const time = Date.parse(certificate?.valid_to ?? '');
  return Number.isNaN(time) ? undefined : time;
}
