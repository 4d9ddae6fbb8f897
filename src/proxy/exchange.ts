import type { ClientRequest, IncomingMessage, ServerResponse } from 'node:http';
import { Failure } from '../failure.ts';
import { formatDuration } from '../units.ts';
import { replyWithFailure } from './reply.ts';

export type ForwardingListener = 'registry' | 'queue';

export function pathOf({ url = '' }: IncomingMessage): string {
  const query = url.indexOf('?');
  return query < 0 ? url : url.slice(0, query);
}

let lastId = 0;

/** One client request, from admission until its response has ended or been cut. */
export class Exchange {
  readonly id = ++lastId;
  readonly startedAt = performance.now();
  readonly method: string;
  /** Without the query, which may hold a client's secrets. */
  readonly path: string;
  bytesIn = 0;
  bytesOut = 0;
  /** The size of the upload or download, where it is known. */
  expectedBytes?: number;
  replays = 0;
  resumes = 0;
  upstream?: string;
  failure?: Failure;
  /** Nothing more will be sent to the client, so nothing more should be asked of the upstream. */
  isOver = false;
  /** Never rejects. */
  readonly closed: Promise<void>;

  readonly #idleTimer: NodeJS.Timeout;
  #upstreamRequest?: ClientRequest;

  constructor(
    readonly listener: ForwardingListener,
    readonly request: IncomingMessage,
    readonly response: ServerResponse,
    idleMs: number,
  ) {
    this.method = request.method ?? 'GET';
    this.path = pathOf(request);
    this.#idleTimer = setTimeout(() => {
      const remedy = 'check the server, or raise ANKA_PROXY_IDLE_TIMEOUT';
      this.fail(new Failure('idle', `no byte moved for ${formatDuration(idleMs)}`, remedy));
    }, idleMs);
    this.closed = new Promise((resolve) => {
      const { socket } = request;
      const close = () => {
        socket.off('close', close);
        clearTimeout(this.#idleTimer);
        this.#release();
        resolve();
      };
      response.once('close', close);
      // A pipelined response that has not had its turn is not told when the connection goes.
      if (!response.socket) socket.setMaxListeners(0).once('close', close);
    });
  }

  get outcome(): 'ok' | 'failed' | 'aborted' {
    if (this.failure) return 'failed';
    return this.response.writableEnded ? 'ok' : 'aborted';
  }

  touch(): void {
    this.#idleTimer.refresh();
  }

  /** Ties an upstream request's life to the client's. */
  hold(request: ClientRequest): void {
    this.#upstreamRequest = request;
  }

  /** Ends the present upstream request, but not the exchange. */
  interrupt(failure: Failure): void {
    this.#upstreamRequest?.destroy(failure);
  }

  /** Tells the client: by a status while that is possible, and otherwise by cutting the connection. */
  fail(failure: Failure): void {
    const { response, request } = this;
    if (this.isOver) return;
    this.failure = failure;
    this.#release();
    // The upload must not pause the request again while the rest of it is being discarded.
    request.removeAllListeners('data');
    if (!response.headersSent) replyWithFailure(response, failure);
    // To an HTTP/1.0 client a plain close can mean that the body is complete.
    else if (request.httpVersion === '1.0') request.socket.resetAndDestroy();
    else request.socket.destroy();
  }

  #release(): void {
    this.isOver = true;
    // Harmless on a request that has finished: its connection is back in the pool and no longer its own.
    this.#upstreamRequest?.destroy();
  }
}
