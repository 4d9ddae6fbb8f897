import net from 'node:net';
import type { ConnectionOptions } from 'node:tls';
import { Failure } from '../failure.ts';
import type { Limits } from '../limits.ts';
import { unmapped } from './addresses.ts';
import { divertible } from './direct-read.ts';
import { explain } from './explain.ts';

export type TlsSettings = Pick<ConnectionOptions, 'secureContext' | 'rejectUnauthorized'>;
export type ConnectLimits = Pick<Limits, 'connectMs' | 'tlsMs'>;

const TCP_KEEP_ALIVE_MS = 30_000;
const LAST_WORDS_MS = 1000;

export function addressOf(url: URL): { host: string; port: number } {
  return {
    host: unmapped(url.hostname),
    port: Number(url.port || (url.protocol === 'https:' ? 443 : 80)),
  };
}

/** Resolves once the socket can carry a request. So if it rejects, nothing has reached the server. */
export async function connect(url: URL, settings: TlsSettings, limits: ConnectLimits): Promise<net.Socket> {
  const address = addressOf(url);
  const tls = url.protocol === 'https:' ? await import('node:tls') : undefined;
  // RFC 6066 section 3: SNI carries names, never addresses.
  const servername = net.isIP(address.host) ? undefined : address.host;
  const socket = divertible((onread) => {
    const options = { ...address, onread };
    return tls ? tls.connect({ ...options, ...settings, servername }) : net.connect(options);
  });

  const reach = (event: string, phase: 'connect' | 'tls', ms: number) =>
    new Promise<void>((resolve, reject) => {
      const timer = setTimeout(() => {
        const step = phase === 'tls' ? 'finish the TLS handshake' : 'accept a connection';
        const problem = `${url.origin} did not ${step} within ${ms / 1000}s`;
        socket.destroy(new Failure('unreachable', problem, 'check the URL, the server and any firewall between'));
      }, ms);
      socket.once(event, () => {
        clearTimeout(timer);
        resolve();
      });
      socket.on('error', (error) => {
        clearTimeout(timer);
        reject(explain(error, url.origin, phase));
      });
    });

  await reach('connect', 'connect', limits.connectMs);
  if (tls) await reach('secureConnect', 'tls', limits.tlsMs);
  readBeforeFailing(socket);
  // Keeps firewalls from forgetting a connection on which the registry is silent after a push.
  return socket.setNoDelay(true).setKeepAlive(true, TCP_KEEP_ALIVE_MS);
}

/**
 * A server that refuses an upload answers and closes, and our next write fails. Node would destroy the socket at once,
 * with the answer unread. Holding the write's error back lets the reading side tell the story.
 */
function readBeforeFailing(socket: net.Socket): void {
  type Done = (error?: Error | null) => void;
  const patient =
    (done: Done): Done =>
    (error) =>
      error ? setTimeout(done, LAST_WORDS_MS, error).unref() : done();
  const { _write: write, _writev: writev } = socket;
  socket._write = (chunk, encoding, done) => write.call(socket, chunk, encoding, patient(done));
  socket._writev = (chunks, done) => writev?.call(socket, chunks, patient(done));
}
