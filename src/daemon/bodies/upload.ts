import type { ClientRequest } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { KiB, LIMITS } from '../../shared/limits.ts';
import type { Connection } from '../../shared/net/connection.ts';
import { type Bandwidth, Share } from './bandwidth.ts';
import type { BufferPool } from './buffer-pool.ts';
import type { Exchange } from './exchange.ts';
import { statedLength } from './headers.ts';
import { Pump } from './pump.ts';

/** A client that has gone answers a write with a reset within this long. */
const RESET_MS = 20;

/** Tiny chunks are costly to parse, and no other caller is served until one read of them has been. */
const CHUNKED_READ_BYTES = 128 * KiB;

/** Older Go clients give up after five. */
const MOST_INTERIM_REPLIES = 4;

/** A request's body. It is streamed at once, and stays in the pump for a replay for as long as it is small. */
export class Upload {
  /** Undefined for a chunked body. */
  readonly length?: number;
  readonly #exchange: Exchange;
  /** Undefined if there is no body. */
  readonly #pump?: Pump;
  #hasArrived = false;
  #continuesSent = 0;

  constructor(exchange: Exchange, pool: BufferPool, limit?: Bandwidth) {
    const { request } = exchange;
    this.#exchange = exchange;
    const isChunked = Boolean(request.headers['transfer-encoding']);
    if (!isChunked) this.length = statedLength(request) ?? 0;
    if (this.length !== 0) this.#pump = this.#startReading(pool, limit);
  }

  /** True if no memory is set aside for sending it twice: it is large, or chunked, or memory is short. */
  get mayOutgrowReplay(): boolean {
    return this.#pump !== undefined && !this.#pump.isReserved;
  }

  /** True while every byte that has been taken from the client can still be sent again. */
  get isWhole(): boolean {
    return this.#pump?.isWhole ?? true;
  }

  sendTo(target: ClientRequest): void {
    const pump = this.#pump;
    if (this.#expectsContinue) target.on('continue', () => this.#passContinueOn());
    if (!pump) {
      target.end();
      return;
    }
    // The head must not wait for the body, because the client may be waiting for the server's 100 Continue.
    if (pump.bytes === 0 && (this.mayOutgrowReplay || this.#expectsContinue)) target.flushHeaders();
    if (!this.#expectsContinue && !pump.isBackedUp) this.#waitForClient();
    pump.sendTo(target);
  }

  /** Stops sending, so that the body does not outgrow what is kept of it. The next `sendTo` starts from its first byte. */
  withdraw(): void {
    this.#pump?.sendTo(undefined);
  }

  /** Call when the request will not be sent again. */
  forget(): void {
    this.#pump?.stopKeeping();
  }

  /** Resolves when the upstream has been sent all of the body. */
  async sentOn(connection: Connection): Promise<void> {
    const pump = this.#pump;
    if (!pump) return;
    // A client that has had no 100 Continue may never send its body.
    const isWithheld = pump.bytes === 0 && this.#expectsContinue && this.#continuesSent === 0;
    if (!isWithheld) await connection.sent(() => pump.isFlushed);
  }

  /**
   * Finds out whether the client has gone while the request waited. Nothing is read while the pump is full, so only
   * writing shows that: a first write brings a reset, and a second one fails. They are the two parts of a 100 Continue,
   * which every HTTP/1.1 client has to accept.
   */
  async isAbandoned(): Promise<boolean> {
    const { wire, request } = this.#exchange;
    const mayAsk = request.httpVersion !== '1.0' && this.#continuesSent < MOST_INTERIM_REPLIES;
    if (!this.#pump || !wire.isPaused || !mayAsk) return false;
    this.#continuesSent++;
    // This lacks its last byte on purpose.
    wire.socket.write('HTTP/1.1 100 Continue\r\n\r');
    // The last byte is queued now and sent later, so that nothing else can be written before it.
    wire.socket.cork();
    const hasFailed = new Promise<boolean>((resolve) => wire.socket.write('\n', (error) => resolve(Boolean(error))));
    await sleep(RESET_MS);
    wire.socket.uncork();
    return hasFailed;
  }

  get #expectsContinue(): boolean {
    return Boolean(this.#exchange.request.headers.expect);
  }

  #startReading(pool: BufferPool, limit: Bandwidth | undefined): Pump {
    const exchange = this.#exchange;
    const waitForUpstream = () => exchange.stats.shiftWait('client', 'upstream');
    const pump = new Pump(pool, {
      length: this.length,
      keepBytes: LIMITS.replayBodyBytes,
      mostReadBytes: this.length === undefined ? CHUNKED_READ_BYTES : Infinity,
      onProgress: () => {
        exchange.bytesIn = pump.bytes;
        exchange.postponeIdleTimeout();
        if (!pump.isBackedUp) this.#waitForClient();
      },
      onBackedUp: waitForUpstream,
    });
    const sink = limit ? new Share(limit, exchange, 'client', this.length).meter(pump) : pump;
    exchange.expectedBytes = this.length;
    exchange.wire.receive(exchange.request, sink, () => {
      this.#hasArrived = true;
      waitForUpstream();
      pump.end([]);
    });
    // What the client sends after an early answer is read and dropped, so that the answer is not lost in a reset.
    void exchange.closed.then(() => pump.close());
    return pump;
  }

  /** Only the first 100 Continue is passed on, however many attempts there are. */
  #passContinueOn(): void {
    const { response, signal } = this.#exchange;
    if (this.#continuesSent > 0 || signal.aborted || response.headersSent) return;
    this.#continuesSent++;
    response.writeContinue();
    this.#waitForClient();
  }

  #waitForClient(): void {
    if (this.#hasArrived) return;
    this.#exchange.stats.shiftWait('upstream', 'client');
    this.#exchange.stats.shiftWait('outage', 'client');
  }
}
