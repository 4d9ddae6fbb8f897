import type { Sink } from '../../shared/net/sink.ts';
import type { BufferPool } from './buffer-pool.ts';
import { Checksum, type Verifier } from './checksum.ts';
import type { Exchange } from './exchange.ts';
import { Pump } from './pump.ts';

/** The body of the response to the client. Every byte that the client gets goes through here, in order. */
export class ClientBody implements Sink {
  readonly #exchange: Exchange;
  readonly #pump: Pump;
  readonly #checksum?: Checksum;

  /** The response's head has to be written already. Only a resumable body pays for a checksum. */
  constructor(exchange: Exchange, pool: BufferPool, length: number | undefined, isResumable: boolean) {
    const { response, stats } = exchange;
    const pump = new Pump(pool, {
      length,
      onProgress() {
        exchange.bytesOut = pump.bytes;
        exchange.postponeIdleTimeout();
        if (!pump.isBackedUp && !response.writableEnded) stats.shiftWait('client', 'upstream');
      },
      onBackedUp: () => stats.waitFor('client'),
    });
    pump.sendTo(response);
    void exchange.closed.then(() => pump.close());
    this.#exchange = exchange;
    this.#pump = pump;
    if (isResumable) this.#checksum = new Checksum();
  }

  get bytes(): number {
    return this.#pump.bytes;
  }

  get isResumable(): boolean {
    return this.#checksum !== undefined;
  }

  get isBackedUp(): boolean {
    return this.#pump.isBackedUp;
  }

  get readSize(): number {
    return this.#pump.readSize;
  }

  whenReady(call: () => void): void {
    this.#pump.whenReady(call);
  }

  put(chunk: Buffer): void {
    const { response, stats } = this.#exchange;
    if (response.statusCode >= 400) stats.noteErrorBody(chunk, this.bytes);
    this.#checksum?.add(chunk);
    this.#pump.put(chunk);
  }

  end(rawTrailers: string[] = []): void {
    this.#exchange.stats.waitFor('client');
    this.#pump.end(rawTrailers);
  }

  /** Starts a check of all that the client has been given. Undefined unless the body is resumable. */
  verifier(): Verifier | undefined {
    return this.#checksum?.verifier();
  }
}
