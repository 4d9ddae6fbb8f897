import type { IncomingHttpHeaders } from 'node:http';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { formatDuration } from '../units.ts';
import { VERSION } from '../version.ts';
import { Connection } from './connection.ts';
import { ConnectionPool } from './connection-pool.ts';
import { Connector, type NetworkSettings } from './connector.ts';
import { deadline } from './deadline.ts';
import { unpaced } from './wire.ts';

export interface Call {
  path: string;
  /** Makes it a POST. */
  json?: unknown;
  authorization?: string;
  /** Not worth a place in the pool, nor a lesson about the server's speed. */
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
    this.pool = new ConnectionPool(() => this.connector.connect());
  }

  /** If this rejects, nothing has reached the server. */
  async connect(isRepeatable: boolean): Promise<Connection> {
    return new Connection(this, this.pool, await this.pool.take(isRepeatable));
  }

  /** A small exchange of our own. A GET that meets a dead keep-alive connection is sent again. */
  async call(call: Call): Promise<SmallReply> {
    const isGet = call.json === undefined;
    const connection = call.isAside
      ? new Connection(this, this.pool, await this.pool.open())
      : await this.connect(isGet);
    const [startedAt, timeoutMs] = [performance.now(), this.#timeoutMs()];
    const cancel = deadline(timeoutMs, () => {
      const problem = `${this.name} did not answer ${call.path} within ${formatDuration(timeoutMs)}`;
      connection.break(new Failure('silent', problem, 'check the server and the network'));
    });
    try {
      return await exchange(connection, call);
    } catch (error) {
      if (!connection.isReused || Failure.from(error).code !== 'broken') throw error;
      this.pool.distrust();
      if (!isGet) throw error;
    } finally {
      cancel();
      if (call.isAside) connection.break(new Failure('internal', 'done'));
      else this.#learn(Math.min(performance.now() - startedAt, timeoutMs));
      connection.close();
    }
    return this.call(call);
  }

  /** Twice the slowest recent call, so that a miss doubles it. */
  #timeoutMs(): number {
    const { callMs, slowCallMs } = LIMITS;
    if (performance.now() - this.#slowest.at > LIMITS.slownessMemoryMs) this.#slowest.ms = 0;
    return Math.min(Math.max(callMs, 2 * this.#slowest.ms), slowCallMs);
  }

  #learn(ms: number): void {
    if (ms >= this.#slowest.ms * 0.75) this.#slowest = { ms: Math.max(ms, this.#slowest.ms), at: performance.now() };
  }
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
