import http from 'node:http';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { ConnectionPool, Pooled } from './connection-pool.ts';
import { explain } from './explain.ts';
import type { Quota, Sink, Wire } from './wire.ts';

export interface ServerAddress {
  url: URL;
  /** The URL without a trailing slash. */
  name: string;
  prefix: string;
}

/** One request's use of a connection to a server. It ends with `close`. */
export class Connection {
  readonly isReused: boolean;
  readonly wire: Wire;
  readonly server: ServerAddress;
  readonly #pool: ConnectionPool;
  #pooled?: Pooled;
  #request?: http.ClientRequest;
  #isSpent = true;
  #failure?: Failure;
  #onFailure?: (failure: Failure) => void;

  constructor(server: ServerAddress, pool: ConnectionPool, pooled: Pooled) {
    this.server = server;
    this.wire = pooled.wire;
    this.#pool = pool;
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

  /** Resolves when `sink` has had the whole of the reply's body. */
  receive(reply: http.IncomingMessage, sink: Sink, quota?: Quota): Promise<void> {
    const { connection = '', 'content-length': length, 'transfer-encoding': coding = '' } = reply.headers;
    return this.#step((resolve) =>
      this.wire.receive(
        reply,
        sink,
        () => {
          const endsWithConnection = length === undefined && !/chunked$/i.test(coding);
          if (endsWithConnection && this.wire.wasReset) return this.#breakFor('was reset');
          this.#isSpent = reply.httpVersion !== '1.1' || /\bclose\b/i.test(connection);
          resolve();
        },
        quota,
      ),
    );
  }

  /** Resolves when the request has left in full. A server may answer before that. */
  sent(isBodyFlushed: () => boolean): Promise<void> {
    const { socket } = this.wire;
    return this.#step((resolve) => {
      // Node also says `finish` after a write that failed.
      const check = () => {
        socket.off('close', check);
        if (this.#request?.writableFinished && isBodyFlushed()) resolve();
        else this.#breakFor('closed after an answer, but before the whole request was sent');
      };
      if (socket.destroyed || this.#request?.writableFinished) return check();
      this.#request?.once('finish', check);
      socket.once('close', check);
    });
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
      pooled.wire.detachParser();
      this.#pool.giveBack(pooled);
    } else {
      request?.destroy();
      pooled.wire.socket.destroy();
    }
  }

  #breakFor(what: string): void {
    this.break(
      new Failure('broken', `the connection to ${this.server.name} ${what}`, "try again, or see the server's log"),
    );
  }

  #step<T>(begin: (resolve: (value: T) => void) => void): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#onFailure = reject;
      if (this.#pooled) begin(resolve);
      else reject(this.#failure ?? new Failure('internal', 'the connection was closed'));
    });
  }
}
