import http from 'node:http';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { ConnectionPool, Pooled } from './connection-pool.ts';
import type { Endpoint } from './endpoint.ts';
import { explain } from './explain.ts';
import type { Put, Sink } from './wire.ts';

/** One request's use of a connection to a server. It ends with `close`. */
export class Connection {
  readonly isReused: boolean;
  readonly #endpoint: Endpoint;
  readonly #pool: ConnectionPool;
  #pooled?: Pooled;
  #request?: http.ClientRequest;
  #isSpent = true;
  #failure?: Failure;
  #onFailure?: (failure: Failure) => void;

  constructor(endpoint: Endpoint, pooled: Pooled) {
    this.#endpoint = endpoint;
    this.#pool = endpoint.pool;
    this.#pooled = pooled;
    this.isReused = pooled.idleSince !== undefined;
  }

  /** `headers` alternate names and values, and must state the body's framing. Resolves with the reply's head. */
  send(
    method: string,
    target: string,
    headers: string[],
    writeBody: (request: http.ClientRequest) => void,
  ): Promise<http.IncomingMessage> {
    const { prefix, url, name } = this.#endpoint;
    return this.#step((resolve, { wire }) => {
      const request = http.request({
        createConnection: () => wire.lend(),
        method,
        path: prefix + target,
        headers: ['Host', url.host, ...headers, 'Connection', 'keep-alive'],
        maxHeaderSize: LIMITS.headerBytes,
      });
      this.#request = request;
      request.maxHeadersCount = 0;
      // Without an agent, Node would close the connection after the reply.
      request.shouldKeepAlive = true;
      let reply: http.IncomingMessage | undefined;
      request.on('response', (message) => {
        reply = message.on('error', (error) => this.break(explain(error, name, 'exchange')));
        wire.hold(reply);
        resolve(reply);
      });
      // Node would go on to end a body without a stated length as if it were whole.
      request.on('error', (error) => reply?.complete || this.break(explain(error, name, 'exchange')));
      request.on('upgrade', () => this.break(new Failure('broken', `${name} switched protocols unasked`)));
      writeBody(request);
    });
  }

  /** Resolves when `put` has had the whole of the reply's body. */
  receive(reply: http.IncomingMessage, sink: Sink, put: Put): Promise<void> {
    return this.#step((resolve, { wire }) =>
      wire.receive(reply, sink, put, () => {
        this.#isSpent = reply.httpVersion !== '1.1' || /\bclose\b/i.test(reply.headers.connection ?? '');
        resolve();
      }),
    );
  }

  /** Fails the step that is waiting, and any later one. */
  break(failure: Failure): void {
    this.#failure ??= failure;
    this.#isSpent = true;
    this.close();
    this.#onFailure?.(this.#failure);
  }

  close(): void {
    const pooled = this.#pooled;
    if (!pooled) return;
    this.#pooled = undefined;
    const request = this.#request;
    const isClean = !this.#isSpent && request?.writableFinished && !pooled.wire.hasSurplus;
    // A reply that ends with its connection is no sign of a server that closes without notice.
    if (isClean && !request.socket?.destroyed) {
      pooled.wire.takeBack();
      this.#pool.giveBack(pooled);
    } else {
      request?.destroy();
      pooled.wire.socket.destroy();
    }
  }

  #step<T>(begin: (resolve: (value: T) => void, pooled: Pooled) => void): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#onFailure = reject;
      if (this.#pooled) begin(resolve, this.#pooled);
      else reject(this.#failure ?? new Failure('internal', 'the connection was closed'));
    });
  }
}
