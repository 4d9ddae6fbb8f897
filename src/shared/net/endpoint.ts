import type { IncomingHttpHeaders } from 'node:http';
import { Failure } from '../failure.ts';
import { LIMITS, SECOND } from '../limits.ts';
import { formatDuration } from '../units.ts';
import { VERSION } from '../version.ts';
import { CANCELLED, Connection } from './connection.ts';
import { ConnectionPool } from './connection-pool.ts';
import { Connector, type NetworkSettings } from './connector.ts';
import { deadline } from './deadline.ts';
import { unpaced } from './sink.ts';

/** Only a new connection looks the name up again. */
const POOLED_AGE_MS = 20 * SECOND;

export interface Call {
  path: string;
  /** Makes it a POST. */
  json?: unknown;
  authorization?: string;
  /** The call gets a connection of its own, and its duration does not change the timeout of later calls. */
  isAside?: boolean;
}

export interface SmallReply {
  status: number;
  headers: IncomingHttpHeaders;
  /** Cut off at the limit for small replies. */
  text: string;
  truncated: boolean;
}

/** One upstream server. Handshakes and traffic both go through here, so they cannot differ in whom they trust. */
export class Endpoint {
  /** The URL without a trailing slash. */
  readonly name: string;
  readonly prefix: string;
  readonly connector: Connector;
  readonly pool: ConnectionPool;
  #slowest = { ms: 0, at: 0 };

  constructor(
    readonly url: URL,
    network: NetworkSettings = {},
  ) {
    this.prefix = url.pathname.replace(/\/+$/, '');
    this.name = url.origin + this.prefix;
    this.connector = new Connector(url, network);
    this.pool = new ConnectionPool(() => this.connector.open(), POOLED_AGE_MS);
  }

  /** If this rejects, nothing has reached the server. The connection breaks when `signal` is aborted. */
  async connect(isRepeatable: boolean, signal?: AbortSignal): Promise<Connection> {
    const pooled = await this.pool.take(isRepeatable);
    return new Connection(this, this.pool, pooled, signal);
  }

  /** A small exchange of our own. A GET that meets a dead keep-alive connection is sent again. */
  async call(call: Call): Promise<SmallReply> {
    if (call.isAside) return this.#callAside(call);
    const isGet = call.json === undefined;
    const connection = await this.connect(isGet);
    const timeoutMs = this.#timeoutMs();
    const startedAt = performance.now();
    try {
      return await exchangeWithin(timeoutMs, connection, call);
    } catch (error) {
      if (!connection.wasStale || !isGet) throw error;
    } finally {
      this.#noteDuration(Math.min(performance.now() - startedAt, timeoutMs));
      connection.close();
    }
    return this.call(call);
  }

  async #callAside(call: Call): Promise<SmallReply> {
    const connection = new Connection(this, this.pool, await this.pool.open());
    try {
      return await exchangeWithin(this.#timeoutMs(), connection, call);
    } finally {
      connection.break(CANCELLED);
    }
  }

  /** Twice as long as the slowest recent call took, so a call that times out doubles it. */
  #timeoutMs(): number {
    if (performance.now() - this.#slowest.at > LIMITS.slownessMemoryMs) this.#slowest.ms = 0;
    return Math.min(Math.max(LIMITS.callMs, 2 * this.#slowest.ms), LIMITS.slowCallMs);
  }

  /** A call that is nearly as slow as the slowest keeps that one from being forgotten. */
  #noteDuration(ms: number): void {
    if (ms >= this.#slowest.ms * 0.75) this.#slowest = { ms: Math.max(ms, this.#slowest.ms), at: performance.now() };
  }
}

function exchangeWithin(timeoutMs: number, connection: Connection, call: Call): Promise<SmallReply> {
  const cancelDeadline = deadline(timeoutMs, () => {
    const problem = `${connection.server.name} did not answer ${call.path} within ${formatDuration(timeoutMs)}`;
    connection.break(new Failure('silent', problem, 'check the server and the network'));
  });
  return exchange(connection, call).finally(cancelDeadline);
}

async function exchange(connection: Connection, { path, json, authorization }: Call): Promise<SmallReply> {
  const body = json === undefined ? undefined : Buffer.from(JSON.stringify(json));
  const headers = ['User-Agent', `anka-auth-proxy/${VERSION}`];
  if (body) headers.push('Content-Type', 'application/json', 'Content-Length', String(body.length));
  if (authorization) headers.push('Authorization', authorization);
  const reply = await connection.send(body ? 'POST' : 'GET', path, headers, (request) => request.end(body));

  const chunks: Buffer[] = [];
  let size = 0;
  const isTooLarge = () => size > LIMITS.smallReplyBytes;
  const put = (chunk: Buffer) => {
    chunks.push(Buffer.from(chunk));
    size += chunk.length;
    if (isTooLarge()) connection.break(new Failure('not-anka', 'the reply is too large'));
  };
  await connection.receive(reply, unpaced(put)).catch((error: unknown) => {
    if (!isTooLarge()) throw error;
  });
  const text = Buffer.concat(chunks).toString('utf8', 0, LIMITS.smallReplyBytes);
  return { status: reply.statusCode ?? 0, headers: reply.headers, text, truncated: isTooLarge() };
}

/** RFC 9110 section 10.2.3. A date is measured against the server's own clock, where it gives that. */
export function retryAfterMs({ 'retry-after': value = '', date = '' }: IncomingHttpHeaders): number | undefined {
  const ms = /^\d+$/.test(value) ? Number(value) * 1000 : Date.parse(value) - (Date.parse(date) || Date.now());
  return ms > 0 ? ms : undefined;
}
