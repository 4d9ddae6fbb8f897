import type { IncomingMessage, ServerResponse } from 'node:http';
import { Failure } from '../failure.ts';
import { KiB } from '../limits.ts';
import type { Wire } from '../net/wire.ts';
import { formatDuration } from '../units.ts';
import { replyWithFailure } from './error-reply.ts';

export type ForwardingListener = 'registry' | 'queue';

/** A request that the gate has let in. */
export interface Admitted {
  listener: ForwardingListener;
  request: IncomingMessage;
  response: ServerResponse;
  wire: Wire;
  /** Settles when the response has ended or the connection has gone. Never rejects. */
  closed: Promise<void>;
  /** What is asked of the server. */
  target: string;
  /** Known only where access goes by account. */
  account?: string;
}

export function pathOf(target = ''): string {
  const query = target.indexOf('?');
  return query < 0 ? target : target.slice(0, query);
}

/** Whom a request is waiting for. At each moment it is exactly one of them. */
export const PARTIES = ['upstream', 'client', 'outage', 'limit'] as const;
export type Party = (typeof PARTIES)[number];

/** Something on whose behalf requests are sent. */
export interface Cancellable {
  /** Nothing more will be passed on, so nothing more should be asked of the upstream. */
  isOver: boolean;
  /** Ends whatever is being waited for on its behalf. */
  onOver?: () => void;
}

export interface UpstreamError {
  text: string;
  authorization?: string;
}

let lastId = 0;

/** One client request, from admission until its response has ended or been cut. */
export class Exchange implements Admitted, Cancellable {
  readonly id = ++lastId;
  readonly startedAt = performance.now();
  readonly listener: ForwardingListener;
  readonly request: IncomingMessage;
  readonly response: ServerResponse;
  readonly wire: Wire;
  readonly closed: Promise<void>;
  readonly target: string;
  readonly account?: string;
  readonly method: string;
  /** Without the query, which may hold a client's secrets. */
  readonly path: string;
  bytesIn = 0;
  bytesOut = 0;
  /** The size of the upload or download, where it is known. */
  expectedBytes?: number;
  replays = 0;
  resumes = 0;
  /** To the upstream: now, and at most. */
  connections = 1;
  mostConnections = 1;
  upstream?: string;
  failure?: Failure;
  /** Why it is between attempts. */
  waitingFor?: string;
  /** How much of what the client has is already found again in a re-read. */
  catchingUp?: { bytes: number; totalBytes: number };
  movedAt = this.startedAt;
  /** It has paused between attempts. */
  hasPaused = false;
  firstByteAt?: number;
  /** The start of the last error that an upstream gave, and the credential that it may repeat. */
  upstreamError?: UpstreamError;
  /** Ours, as it was last sent. */
  authorization?: string;
  isOver = false;
  onOver?: () => void;

  readonly #waitedMs: Record<Party, number> = { upstream: 0, client: 0, outage: 0, limit: 0 };
  #party: Party = 'upstream';
  #partySince = this.startedAt;
  #idleTimer: NodeJS.Timeout;

  constructor({ listener, request, response, wire, closed, target, account }: Admitted, idleMs: number) {
    this.listener = listener;
    this.request = request;
    this.response = response;
    this.wire = wire;
    this.target = target;
    this.account = account;
    this.method = request.method ?? 'GET';
    this.path = pathOf(target);
    const checkIdle = () => {
      const leftMs = this.movedAt + idleMs - performance.now();
      const remedy = 'check the server, or raise ANKA_PROXY_IDLE_TIMEOUT';
      if (leftMs > 0) this.#idleTimer = setTimeout(checkIdle, leftMs);
      else this.fail(new Failure('idle', `no byte moved for ${formatDuration(idleMs)}`, remedy));
    };
    this.#idleTimer = setTimeout(checkIdle, idleMs);
    this.closed = closed.then(() => {
      clearTimeout(this.#idleTimer);
      this.#release();
    });
  }

  get outcome(): 'ok' | 'failed' | 'aborted' {
    if (this.failure) return 'failed';
    return this.response.writableEnded ? 'ok' : 'aborted';
  }

  touch(): void {
    this.movedAt = performance.now();
  }

  useConnections(count: number): void {
    this.connections = count;
    this.mostConnections = Math.max(this.mostConnections, count);
  }

  get party(): Party {
    return this.#party;
  }

  waitFor(party: Party): void {
    if (party === this.#party) return;
    const now = performance.now();
    this.#waitedMs[this.#party] += now - this.#partySince;
    this.#party = party;
    this.#partySince = now;
  }

  waitedMs(party: Party): number {
    return this.#waitedMs[party] + (party === this.#party ? performance.now() - this.#partySince : 0);
  }

  noteUpstreamError(body: Buffer): void {
    if (body.length > 0)
      this.upstreamError = { text: body.toString('utf8', 0, 4 * KiB), authorization: this.authorization };
  }

  /** Tells the client: by a status while that is possible, and otherwise by cutting the connection. */
  fail(failure: Failure): void {
    const { response } = this;
    if (this.isOver) return;
    this.failure = failure;
    this.#release();
    if (response.headersSent) this.#cut();
    else replyWithFailure(response, failure);
  }

  #cut(): void {
    const { response, request, wire } = this;
    // The head has to leave first. A client that gets no byte on a connection that it has reused sends its request again.
    response.flushHeaders();
    while (response.socket?.writableCorked) response.socket.uncork();
    // To an HTTP/1.0 client a plain close can mean that the body is complete.
    if (request.httpVersion === '1.0' && !wire.socket.destroyed) wire.socket.resetAndDestroy();
    else wire.socket.destroy();
  }

  #release(): void {
    this.isOver = true;
    this.onOver?.();
  }
}
