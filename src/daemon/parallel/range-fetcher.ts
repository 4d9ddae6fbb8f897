import type { IncomingMessage } from 'node:http';
import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { CANCELLED, Connection } from '../../shared/net/connection.ts';
import { ConnectionPool } from '../../shared/net/connection-pool.ts';
import { retryAfterMs } from '../../shared/net/retry-after.ts';
import type { Sink } from '../../shared/net/sink.ts';
import type { RangeSource } from '../bodies/download.ts';
import { type Extent, holdsExactly, isFileReply, partOf, rangeHeaders } from '../bodies/range.ts';
import { wasClosedWhileIdle } from '../forward/diagnosis.ts';
import type { UpstreamRequest } from '../forward/request.ts';
import type { Session } from '../sessions/session-keeper.ts';
import type { Upstream } from '../upstreams/upstream.ts';

/** Each further try follows a connection that had closed while it was idle, or a session that was lost. */
const MOST_TRIES = 3;

/** `no ranges` is a 2xx reply that is not the range asked for. `refused` is any other reply, or none. */
export type RangeFailure = 'no ranges' | 'refused' | 'broken';
export type RangeResult = 'served' | RangeFailure;

type BodyReader = (connection: Connection, reply: IncomingMessage) => Promise<void>;

/**
 * Fetches ranges of one download from the one upstream whose validator they carry. It repeats only what the retry loop
 * would repeat at once, and never waits. It does not blame the upstream for a failure, because a
 * gateway may have refused a range for being one connection too many.
 */
export class RangeFetcher {
  readonly upstream: Upstream;
  readonly #source: RangeSource;
  readonly #request: UpstreamRequest;
  readonly #pool: ConnectionPool;
  #firstBreak?: Failure;
  /** A connection that was opened before this is closed after its next range. */
  #wornOutBefore = Number.NEGATIVE_INFINITY;

  constructor(request: UpstreamRequest, source: RangeSource) {
    this.#source = source;
    this.#request = request;
    this.upstream = request.context.upstreams.all.find(({ name }) => name === source.upstream) as Upstream;
    // This pool has no limit on age, because on a long link a new connection takes seconds to reach its speed.
    const longestAgeMs = Infinity;
    this.#pool = new ConnectionPool(() => this.upstream.keeper.login.endpoint.connector.open(), longestAgeMs);
  }

  /** Set once a connection has broken, or could not be made. */
  get firstBreak(): Failure | undefined {
    return this.#firstBreak;
  }

  /** `offset` counts from the start of the client's response. */
  fetch(offset: number, length: number, sink: Sink, signal: AbortSignal): Promise<RangeResult> {
    const part = partOf(this.#source.extent, offset, length);
    const metered = this.#request.download.metered(sink);
    return this.#ask(part, signal, (connection, reply) => connection.receive(reply, metered));
  }

  /** Asks for all from `offset` on, as resuming on one connection would, and hangs up after the head. */
  tryRest(offset: number, signal: AbortSignal): Promise<RangeResult> {
    return this.#ask(partOf(this.#source.extent, offset), signal, async () => {});
  }

  /** Replaces each connection that is old by now, as soon as it has finished a range. */
  renewOldConnections(): void {
    this.#wornOutBefore = performance.now() - LIMITS.wornOutMs;
  }

  /** Closes the connections that no fetch is using. */
  close(): void {
    this.#pool.closeIdle();
  }

  async #ask(part: Extent, signal: AbortSignal, readBody: BodyReader): Promise<RangeResult> {
    const { exchange } = this.#request;
    try {
      for (let tries = 0; tries < MOST_TRIES && this.upstream.pauseLeftMs === 0 && !signal.aborted; tries++) {
        const session = await this.upstream.session(false);
        const result = await this.#tryOnce(part, session, signal, readBody);
        if (result === 'stale') continue;
        if (result !== 'unauthorized') return result;
        const isSessionLost = await this.upstream.hasLost(session, `401 GET ${exchange.path}`);
        if (!isSessionLost) break;
      }
    } catch (error) {
      if (!signal.aborted) this.#firstBreak ??= Failure.from(error);
    }
    return 'refused';
  }

  /** Rejects if no connection can be made. */
  async #tryOnce(
    part: Extent,
    session: Session,
    signal: AbortSignal,
    readBody: BodyReader,
  ): Promise<RangeResult | 'stale' | 'unauthorized'> {
    const headers = rangeHeaders(this.#request.headers, part);
    if (session.authorization) headers.push('Authorization', session.authorization);
    const pooled = await this.#pool.take(true);
    const connection = new Connection(session.login.endpoint, this.#pool, pooled, signal);
    let reply: IncomingMessage | undefined;
    try {
      reply = await connection.send('GET', this.#request.exchange.target, headers, (outgoing) => outgoing.end());
      if (!holdsExactly(reply, part)) return this.#judgeOtherReply(reply);
      await readBody(connection, reply);
      if (pooled.openedAt < this.#wornOutBefore) connection.break(CANCELLED);
      return 'served';
    } catch (error) {
      const failure = Failure.from(error);
      if (wasClosedWhileIdle({ failure, hadReply: reply !== undefined, wasConnectionReused: connection.isReused })) {
        this.#pool.distrust();
        return 'stale';
      }
      if (!signal.aborted) this.#firstBreak ??= failure;
      return reply ? 'broken' : 'refused';
    } finally {
      connection.close();
    }
  }

  #judgeOtherReply(reply: IncomingMessage): RangeFailure | 'unauthorized' {
    if (reply.statusCode === 401) return 'unauthorized';
    if (isFileReply(reply)) return 'no ranges';
    this.upstream.noteRetryAfter(retryAfterMs(reply.headers));
    return 'refused';
  }
}
