import type { ClientRequest } from 'node:http';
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

  constructor(exchange: Exchange, pool: BufferPool, keepBytes: number) {
    const { request, wire } = exchange;
    this.#exchange = exchange;
    this.length = request.headers['transfer-encoding'] ? undefined : (statedLength(request) ?? 0);
    if (this.length === 0) return;

    const onProgress = () => {
      exchange.bytesIn = pump.bytes;
      exchange.touch();
    };
    const pump = new Pump(pool, { length: this.length, keepBytes, onProgress });
    this.#pump = pump;
    exchange.expectedBytes = this.length;
    wire.receive(
      request,
      pump,
      (chunk) => pump.put(chunk),
      () => pump.end([]),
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
    if (!this.#pump) {
      target.end();
      return;
    }
    // The client may be waiting for the server's 100 Continue.
    if (this.#pump.bytes === 0 && (this.isLarge || this.#exchange.request.headers.expect)) target.flushHeaders();
    this.#pump.sendTo(target);
  }

  detach(): void {
    this.#pump?.detach();
  }

  /** The request will not be sent again. */
  forget(): void {
    this.#pump?.stopKeeping();
  }
}
