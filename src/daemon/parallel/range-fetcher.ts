import type { IncomingMessage } from 'node:http';
import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { CANCELLED, Connection } from '../../shared/net/connection.ts';
import { ConnectionPool, type Unanswered } from '../../shared/net/connection-pool.ts';
import { retryAfterMs } from '../../shared/net/endpoint.ts';
import type { Sink } from '../../shared/net/sink.ts';
import type { RangeSource } from '../bodies/download.ts';
import { type Extent, holdsExactly, isFileReply, partOf, rangeHeaders } from '../bodies/range.ts';
import type { UpstreamRequest } from '../forward/request.ts';
import type { Session } from '../sessions/session-keeper.ts';
import type { Upstream } from '../upstreams/upstream.ts';

/** Each further try follows a connection that had closed while it was idle, or a session that was lost. */
const MOST_TRIES = 3;
/** Longer than a lost packet or a TLS handshake takes on a long link, and half of the time that a health check gets. */
const QUEUED_AFTER_MS = 1500;

/** `no ranges` is a 2xx reply that is not the range asked for. `refused` is any other reply, or none. */
export type RangeResult = 'served' | 'no ranges' | 'refused' | 'broken';

/**
 * Fetches ranges of one download from the one upstream whose validator they carry. It repeats only what the retry loop
 * would repeat at once, and never waits. It does not blame the upstream for a failure, because a gateway may have
 * refused a range for being one connection too many.
 */
export class RangeFetcher {
  readonly upstream: Upstream;
  /** Set once a connection has broken, or could not be made. */
  firstBreak?: Failure;
  readonly #request: UpstreamRequest;
  readonly #pool: ConnectionPool;
  /** A connection that was opened before this is closed after its next range. */
  #renewBefore = Number.NEGATIVE_INFINITY;

  constructor(
    request: UpstreamRequest,
    readonly source: RangeSource,
  ) {
    this.upstream = request.context.upstreams.all.find(({ name }) => name === source.upstream) as Upstream;
    this.#request = request;
    // This pool has no limit on age, because on a long link a new connection takes seconds to reach its speed.
    this.#pool = new ConnectionPool(() => this.upstream.endpoint.connector.open(), Infinity);
  }

  /** `offset` counts from the start of the client's response. Without a sink, it hangs up after the reply's head. */
  async fetch(offset: number, length: number, signal: AbortSignal, sink?: Sink): Promise<RangeResult> {
    const part = partOf(this.source.extent, offset, length);
    for (let tries = 0; tries < MOST_TRIES && this.upstream.pauseLeftMs === 0 && !signal.aborted; tries++) {
      const result = await this.#tryOnce(part, signal, sink);
      if (result !== 'again') return result;
    }
    return 'refused';
  }

  /** Replaces each connection that is old by now, as soon as it has finished a range. */
  renewOldConnections(): void {
    this.#renewBefore = performance.now() - LIMITS.wornOutMs;
  }

  /** Closes the connections that no fetch is using. */
  close(): void {
    this.#pool.closeIdle();
  }

  async #tryOnce(part: Extent, signal: AbortSignal, sink?: Sink): Promise<RangeResult | 'again'> {
    const { exchange, download } = this.#request;
    let connection: Connection | undefined;
    try {
      const session = await this.upstream.session(false);
      const headers = rangeHeaders(this.#request.headers, part);
      if (session.authorization) headers.push('Authorization', session.authorization);
      const pooled = await this.#pool.take(true);
      connection = new Connection(session.login.endpoint, this.#pool, pooled, signal);
      const reply = await connection.send('GET', exchange.target, headers, (outgoing) => outgoing.end());
      if (!holdsExactly(reply, part)) {
        connection.close();
        return await this.#checkOtherReply(reply, session);
      }
      if (sink) await connection.receive(reply, download.metered(sink));
      if (pooled.openedAt < this.#renewBefore) connection.break(CANCELLED);
      return 'served';
    } catch (error) {
      if (connection?.wasStale) return 'again';
      if (!signal.aborted) this.firstBreak ??= Failure.from(error);
      return connection?.hasReply ? 'broken' : 'refused';
    } finally {
      connection?.close();
    }
  }

  async #checkOtherReply(reply: IncomingMessage, session: Session): Promise<RangeResult | 'again'> {
    if (isFileReply(reply)) return 'no ranges';
    this.upstream.noteRetryAfter(retryAfterMs(reply.headers));
    if (reply.statusCode !== 401) return 'refused';
    const isLost = await this.upstream.hasLost(session, `401 GET ${this.#request.exchange.path}`);
    return isLost ? 'again' : 'refused';
  }
}

/**
 * A gateway that limits connections refuses or queues other requests while pieces have them all. Returns a function to
 * be polled, which says whether a request to the upstream has met either since this call.
 */
export function watchOtherRequests(upstream: Upstream, now: () => number): () => 'refused' | 'gave way' | undefined {
  const { refusals } = upstream;
  const unanswered = () => [...upstream.endpoint.pool.unanswered];
  const lastMoved = new WeakMap<Unanswered, { bytes: number; at: number }>();
  // A request that is waiting already is not waiting for a piece's connection.
  for (const request of unanswered()) lastMoved.set(request, { bytes: request.bytesWritten, at: Infinity });

  function isQueued(request: Unanswered): boolean {
    const moved = lastMoved.get(request);
    if (moved?.bytes === request.bytesWritten) return now() - moved.at >= QUEUED_AFTER_MS;
    lastMoved.set(request, { bytes: request.bytesWritten, at: now() });
    return false;
  }

  return () => {
    if (upstream.refusals > refusals) return 'refused';
    return unanswered().some(isQueued) ? 'gave way' : undefined;
  };
}
