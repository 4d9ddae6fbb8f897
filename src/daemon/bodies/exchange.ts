import type { IncomingMessage, ServerResponse } from 'node:http';
import { Failure } from '../../shared/failure.ts';
import type { Wire } from '../../shared/net/wire.ts';
import { formatDuration } from '../../shared/units.ts';
import { replyWithFailure } from './error-reply.ts';
import { ExchangeStats } from './stats.ts';

export type ForwardingListener = 'registry' | 'queue';

/** A request that the gate has let in. */
export interface Admitted {
  listener: ForwardingListener;
  request: IncomingMessage;
  response: ServerResponse;
  wire: Wire;
  /** Settles when the response has ended or the connection has gone. Never rejects. */
  closed: Promise<void>;
  /** The path and query that are asked of the server. */
  target: string;
  /** The caller's account, which is known only where access goes by account. */
  account?: string;
}

export function pathOf(target = ''): string {
  const query = target.indexOf('?');
  return query < 0 ? target : target.slice(0, query);
}

/** Without a reason of ours, each abort would make an error with a stack trace. */
const ENDED = 'ended';

let lastId = 0;

/** One client request, from admission until its response has ended or been cut. */
export class Exchange implements Admitted {
  readonly id = ++lastId;
  readonly startedAt = performance.now();
  readonly stats = new ExchangeStats(this.startedAt);
  readonly listener: ForwardingListener;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly wire: Wire;
  readonly closed: Promise<void>;
  readonly target: string;
  readonly account?: string;
  readonly method: string;
  /** The target without its query, which may hold a client's secrets. */
  readonly path: string;
  bytesIn = 0;
  bytesOut = 0;
  /** The size of the upload or download, where it is known. */
  expectedBytes?: number;
  /** The upstream to which the request was last sent. Until there is one, no server can have acted on it. */
  upstream?: string;

  readonly #over = new AbortController();
  /** Aborted once nothing more can be passed to the client. All work on its behalf should end then. */
  readonly signal = this.#over.signal;
  readonly #idleMs: number;
  #idleTimer: NodeJS.Timeout;
  #movedAt = this.startedAt;
  #failure?: Failure;

  constructor({ listener, request, response, wire, closed, target, account }: Admitted, idleMs: number) {
    this.listener = listener;
    this.request = request;
    this.response = response;
    this.wire = wire;
    this.target = target;
    this.account = account;
    this.method = request.method ?? 'GET';
    this.path = pathOf(target);
    this.#idleMs = idleMs;
    this.#idleTimer = setTimeout(() => this.#checkIdle(), idleMs);
    this.closed = closed.then(() => {
      clearTimeout(this.#idleTimer);
      this.#over.abort(ENDED);
    });
  }

  get failure(): Failure | undefined {
    return this.#failure;
  }

  get outcome(): 'ok' | 'failed' | 'aborted' {
    if (this.#failure) return 'failed';
    return this.response.writableEnded ? 'ok' : 'aborted';
  }

  postponeIdleTimeout(): void {
    this.#movedAt = performance.now();
  }

  /** Tells the client: by a status while that is possible, and otherwise by cutting the connection. */
  fail(failure: Failure): void {
    if (this.signal.aborted) return;
    this.#failure = failure;
    this.#over.abort(ENDED);
    if (this.response.headersSent) this.#cut();
    else replyWithFailure(this.response, failure);
  }

  #checkIdle(): void {
    const leftMs = this.#movedAt + this.#idleMs - performance.now();
    if (leftMs > 0) {
      this.#idleTimer = setTimeout(() => this.#checkIdle(), leftMs);
      return;
    }
    const remedy = 'check the server, or raise ANKA_PROXY_IDLE_TIMEOUT';
    this.fail(new Failure('idle', `no byte moved for ${formatDuration(this.#idleMs)}`, remedy));
  }

  #cut(): void {
    const { response, request, wire } = this;
    // The headers are sent before the cut. A client that gets no byte on a reused connection would send its request again.
    response.flushHeaders();
    while (response.socket?.writableCorked) response.socket.uncork();
    // To an HTTP/1.0 client a plain close can mean that the body is complete.
    if (request.httpVersion === '1.0' && !wire.socket.destroyed) wire.socket.resetAndDestroy();
    else wire.socket.destroy();
  }
}
