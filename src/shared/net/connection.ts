import http from 'node:http';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { keepConnectionOpen } from '../node-internals/http-messages.ts';
import type { ConnectionPool, Pooled } from './connection-pool.ts';
import { explain } from './explain.ts';
import type { Sink } from './sink.ts';
import type { Wire } from './wire.ts';

export interface ServerAddress {
  url: URL;
  /** The URL without a trailing slash. */
  name: string;
  prefix: string;
}

export const CANCELLED = new Failure('internal', 'the request was cancelled');

/** One request's use of a connection to a server. Its steps are awaited one at a time, and it ends with `close`. */
export class Connection {
  readonly wire: Wire;
  readonly server: ServerAddress;
  readonly #pool: ConnectionPool;
  readonly #pooled: Pooled;
  readonly #signal?: AbortSignal;
  readonly #cancel = () => this.break(CANCELLED);
  #request?: http.ClientRequest;
  #hasReply = false;
  #isClosed = false;
  /** True once the whole reply has been read, if it allows another request on the connection. */
  #isReusable = false;
  #failure?: Failure;
  #failStep?: (failure: Failure) => void;

  /** It breaks as soon as `signal` is aborted. */
  constructor(server: ServerAddress, pool: ConnectionPool, pooled: Pooled, signal?: AbortSignal) {
    this.server = server;
    this.wire = pooled.wire;
    this.#pool = pool;
    this.#pooled = pooled;
    this.#signal = signal;
    if (signal?.aborted) this.#cancel();
    else signal?.addEventListener('abort', this.#cancel);
  }

  /** True once the head of the reply has arrived. */
  get hasReply(): boolean {
    return this.#hasReply;
  }

  /** True if it has broken because the server had closed it while it was idle in the pool. */
  get wasStale(): boolean {
    return this.#pooled.isReused && !this.#hasReply && this.#failure?.code === 'broken';
  }

  /** `headers` alternate names and values, and must state the body's framing. Resolves with the reply's head. */
  send(
    method: string,
    target: string,
    headers: string[],
    writeBody: (request: http.ClientRequest) => void,
  ): Promise<http.IncomingMessage> {
    const { prefix, url, name } = this.server;
    const { wire } = this;
    return this.#step((resolve) => {
      const request = http.request({
        createConnection: () => wire.newParserStream(),
        method,
        path: prefix + target,
        headers: ['Host', url.host, ...headers, 'Connection', 'keep-alive'],
        maxHeaderSize: LIMITS.headerBytes,
      });
      this.#request = request;
      this.#pool.unanswered.add(wire.socket);
      request.maxHeadersCount = 0;
      keepConnectionOpen(request);

      const onError = (error: Error) => {
        const hasWholeReply = this.#hasReply && !wire.isMidBody;
        if (!hasWholeReply && !this.#isClosed) this.break(explain(error, name, 'exchange'));
      };
      request.on('error', onError);
      request.on('upgrade', () => this.break(new Failure('broken', `${name} switched protocols unasked`)));
      request.on('response', (reply) => {
        this.#hasReply = true;
        this.#pool.unanswered.delete(wire.socket);
        reply.on('error', onError);
        wire.hold(reply);
        resolve(reply);
      });
      writeBody(request);
    });
  }

  /** Resolves when `sink` has had the whole of the reply's body. */
  receive(reply: http.IncomingMessage, sink: Sink): Promise<void> {
    const { connection = '', 'content-length': length, 'transfer-encoding': coding = '' } = reply.headers;
    const endsWithConnection = length === undefined && !/chunked$/i.test(coding);
    return this.#step((resolve) => {
      this.wire.receive(reply, sink, () => {
        if (endsWithConnection && this.wire.wasReset) return this.#breakBecauseIt('was reset');
        this.#isReusable = reply.httpVersion === '1.1' && !/\bclose\b/i.test(connection);
        resolve();
      });
    });
  }

  /** Resolves when the request has left in full. A server may answer before that. */
  sent(isBodyFlushed: () => boolean): Promise<void> {
    const { socket } = this.wire;
    return this.#step((resolve) => {
      // Node also says `finish` after a write that failed.
      const check = () => {
        socket.off('close', check);
        if (this.#request?.writableFinished && isBodyFlushed()) resolve();
        else this.#breakBecauseIt('closed after an answer, but before the whole request was sent');
      };
      if (socket.destroyed || this.#request?.writableFinished) return check();
      this.#request?.once('finish', check);
      socket.once('close', check);
    });
  }

  /** Closes the socket, and fails the step that is waiting and any later one. */
  break(failure: Failure): void {
    this.#failure ??= failure;
    this.#isReusable = false;
    if (this.wasStale) this.#pool.distrust();
    this.close();
    this.#failStep?.(this.#failure);
  }

  /** Gives the socket back to the pool if it can carry another request, and otherwise closes it. */
  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    this.#pool.unanswered.delete(this.wire.socket);
    this.#signal?.removeEventListener('abort', this.#cancel);
    const request = this.#request;
    const isClean = this.#isReusable && request?.writableFinished && !this.wire.hasSurplus;
    // A reply that ended with its connection must not reach the pool, which would take it for a close without notice.
    if (isClean && !request.socket?.destroyed) {
      this.wire.detachParser();
      this.#pool.giveBack(this.#pooled);
    } else {
      request?.destroy();
      this.wire.socket.destroy();
    }
  }

  #breakBecauseIt(happened: string): void {
    const problem = `the connection to ${this.server.name} ${happened}`;
    this.break(new Failure('broken', problem, "try again, or see the server's log"));
  }

  #step<T>(begin: (resolve: (value: T) => void) => void): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#failStep = reject;
      if (this.#isClosed) reject(this.#failure ?? new Failure('internal', 'the connection was closed'));
      else begin(resolve);
    });
  }
}
