import type { ClientRequest } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../limits.ts';
import type { Connection } from '../net/connection.ts';
import { type Bandwidth, Share } from './bandwidth.ts';
import type { BufferPool } from './buffer-pool.ts';
import type { Exchange } from './exchange.ts';
import { statedLength } from './headers.ts';
import { Pump } from './pump.ts';

/** A request's body. It is streamed at once, and stays in the pump for a replay for as long as it is small. */
export class Upload {
  /** Undefined for a chunked body. */
  readonly length?: number;
  readonly #exchange: Exchange;
  readonly #pump?: Pump;
  #hasArrived = false;
  #hasContinued = false;

  constructor(exchange: Exchange, pool: BufferPool, keepBytes: number, limit?: Bandwidth) {
    const { request, wire } = exchange;
    this.#exchange = exchange;
    this.length = request.headers['transfer-encoding'] ? undefined : (statedLength(request) ?? 0);
    if (this.length === 0) return;

    const onProgress = () => {
      exchange.bytesIn = pump.bytes;
      exchange.touch();
      if (!pump.isBackedUp) this.#waitForClient();
    };
    const onBackedUp = () => exchange.party === 'client' && exchange.waitFor('upstream');
    const pump = new Pump(pool, { length: this.length, keepBytes, onProgress, onBackedUp });
    this.#pump = pump;
    exchange.expectedBytes = this.length;
    wire.receive(
      request,
      pump,
      () => {
        this.#hasArrived = true;
        onBackedUp();
        pump.end([]);
      },
      limit && new Share(limit, exchange, 'client', this.length),
    );
    // What the client sends after an early answer is read and dropped, so that the answer is not lost in a reset.
    void exchange.closed.then(() => pump.close());
  }

  /** It may turn out too large to send twice. */
  get isLarge(): boolean {
    return this.#pump?.isKeptWhole === false;
  }

  /** Every byte that has been taken from the client can still be sent again. */
  get isWhole(): boolean {
    return this.#pump?.isWhole ?? true;
  }

  sendTo(target: ClientRequest): void {
    const pump = this.#pump;
    const { expect } = this.#exchange.request.headers;
    if (expect) target.on('continue', () => this.#continue());
    if (!pump) return void target.end();
    // The client may be waiting for the server's 100 Continue.
    if (pump.bytes === 0 && (this.isLarge || expect)) target.flushHeaders();
    if (!expect && !pump.isBackedUp) this.#waitForClient();
    pump.detach();
    pump.sendTo(target);
  }

  /** Sending on would push the body past what is kept of it. */
  pause(): void {
    this.#pump?.detach();
  }

  /** The request will not be sent again. */
  forget(): void {
    this.#pump?.stopKeeping();
  }

  /** Resolves when the upstream has been sent all of it. A client that still waits for 100 Continue will send nothing. */
  sentOn(connection: Connection): Promise<void> | undefined {
    const pump = this.#pump;
    if (!pump || (pump.bytes === 0 && this.#exchange.request.headers.expect && !this.#hasContinued)) return undefined;
    return connection.sent(() => pump.isFlushed);
  }

  /**
   * While the pump is full nothing is read, so a client that has given up goes unnoticed. A write shows it: the first
   * brings a reset, and the second fails. An interim response is the one thing that every HTTP/1.1 client has to take.
   */
  async isAbandoned(): Promise<boolean> {
    const { wire, request, hasPaused, startedAt } = this.#exchange;
    const hasWaited = hasPaused || performance.now() - startedAt > LIMITS.slowRequestMs;
    if (!this.#pump || !hasWaited || !wire.isStopped || request.httpVersion === '1.0') return false;
    this.#hasContinued = true;
    wire.socket.write('HTTP/1.1 100 Continue\r\n\r');
    // Whatever is written next has to follow the last byte of that.
    wire.socket.cork();
    const failed = new Promise<boolean>((resolve) => wire.socket.write('\n', (error) => resolve(Boolean(error))));
    await sleep(LIMITS.resetMs);
    wire.socket.uncork();
    return failed;
  }

  /** The client gets one 100 Continue, however many attempts there are. */
  #continue(): void {
    const { response, isOver } = this.#exchange;
    if (this.#hasContinued || isOver || response.headersSent) return;
    this.#hasContinued = true;
    response.writeContinue();
    this.#waitForClient();
  }

  #waitForClient(): void {
    if (!this.#hasArrived && this.#exchange.party !== 'limit') this.#exchange.waitFor('client');
  }
}
