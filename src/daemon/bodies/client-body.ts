import type { BufferPool } from './buffer-pool.ts';
import { Checksum } from './catch-up.ts';
import type { Exchange } from './exchange.ts';
import { Pump } from './pump.ts';

/** The body of the response to the client. Every byte that the client gets goes through here, in order. */
export class ClientBody extends Pump {
  /** Only a resumable body pays for one. */
  readonly checksum?: Checksum;
  readonly #exchange: Exchange;

  /** The response's head has to be written already. */
  constructor(exchange: Exchange, pool: BufferPool, length: number | undefined, isResumable: boolean) {
    const { response, stats } = exchange;
    super(pool, {
      length,
      onProgress: () => {
        exchange.bytesOut = this.bytes;
        exchange.postponeIdleTimeout();
        if (!this.isBackedUp && !response.writableEnded) stats.shiftWait('client', 'upstream');
      },
      onBackedUp: () => stats.waitFor('client'),
    });
    this.#exchange = exchange;
    if (isResumable) this.checksum = new Checksum();
    this.sendTo(response);
    void exchange.closed.then(() => this.close());
  }

  override put(chunk: Buffer): void {
    const { response, stats } = this.#exchange;
    if (response.statusCode >= 400) stats.noteErrorBody(chunk, this.bytes);
    this.checksum?.add(chunk);
    super.put(chunk);
  }

  override end(rawTrailers: string[] = []): void {
    this.#exchange.stats.waitFor('client');
    super.end(rawTrailers);
  }
}
