import http from 'node:http';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { VERSION } from '../version.ts';
import { type ConnectLimits, connect, type TlsSettings } from './connect.ts';
import { ConnectionPool } from './connection-pool.ts';
import { explain } from './explain.ts';

export interface Call {
  path: string;
  /** Makes it a POST. */
  json?: unknown;
  authorization?: string;
  timeoutMs?: number;
}

export interface SmallReply {
  status: number;
  /** Cut off at the limit for small replies. */
  text: string;
  truncated: boolean;
}

/** One upstream server. Handshakes and traffic both go through here, so they cannot differ in whom they trust. */
export class Endpoint {
  /** The URL without a trailing slash. */
  readonly name: string;
  readonly prefix: string;
  readonly pool: ConnectionPool;

  constructor(
    readonly url: URL,
    tls: TlsSettings = {},
    limits: ConnectLimits = LIMITS,
  ) {
    this.prefix = url.pathname.replace(/\/+$/, '');
    this.name = url.origin + this.prefix;
    this.pool = new ConnectionPool(() => connect(url, tls, limits));
  }

  /** `headers` alternate names and values, and must state the body's framing. */
  request(method: string, target: string, headers: string[]): http.ClientRequest {
    const request = http.request({
      agent: this.pool,
      method,
      path: this.prefix + target,
      headers: ['Host', this.url.host, ...headers],
      maxHeaderSize: LIMITS.headerBytes,
    });
    request.maxHeadersCount = 0;
    return request;
  }

  /** A small exchange of our own. A GET that meets a dead keep-alive connection is sent again. */
  call(call: Call): Promise<SmallReply> {
    const { path, json, authorization, timeoutMs = 10_000 } = call;
    const body = json === undefined ? undefined : Buffer.from(JSON.stringify(json));
    const headers = ['User-Agent', `anka-auth-proxy/${VERSION}`];
    if (body) headers.push('Content-Type', 'application/json', 'Content-Length', String(body.length));
    if (authorization) headers.push('Authorization', authorization);
    const request = this.request(body ? 'POST' : 'GET', path, headers);

    let timer: NodeJS.Timeout;
    return new Promise<SmallReply>((resolve, reject) => {
      const fail = (error: unknown) => reject(explain(error, this.name, 'exchange'));
      timer = setTimeout(() => {
        const problem = `${this.name} did not answer ${path} within ${timeoutMs / 1000}s`;
        const failure = new Failure('silent', problem, 'check the server and the network');
        // A request that is still connecting reports its destruction only later.
        fail(failure);
        request.destroy(failure);
      }, timeoutMs);
      request.on('response', (reply) => readSmall(reply).then(resolve, fail));
      request.on('error', (error) => {
        if (!request.reusedSocket || body || error instanceof Failure) return fail(error);
        this.pool.closeIdle();
        resolve(this.call(call));
      });
      request.end(body);
    }).finally(() => clearTimeout(timer));
  }
}

async function readSmall(reply: http.IncomingMessage): Promise<SmallReply> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of reply as AsyncIterable<Buffer>) {
    chunks.push(chunk);
    size += chunk.length;
    if (size > LIMITS.smallReplyBytes) break;
  }
  const text = Buffer.concat(chunks).toString('utf8', 0, LIMITS.smallReplyBytes);
  return { status: reply.statusCode ?? 0, text, truncated: size > LIMITS.smallReplyBytes };
}
