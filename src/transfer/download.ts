import type { IncomingMessage } from 'node:http';
import { Failure } from '../failure.ts';
import type { Connection } from '../net/connection.ts';
import type { Endpoint } from '../net/endpoint.ts';
import type { BufferPool } from './buffer-pool.ts';
import { Checksum } from './checksum.ts';
import type { Exchange } from './exchange.ts';
import { replyHeaders, statedLength } from './headers.ts';
import { Pump } from './pump.ts';
import { difference, type Extent, extentOf, isRest, resumeHeaders } from './resume-point.ts';

/** How a later reply can continue the download: as the rest, or as the same reply from its start. */
export type Fit = 'rest' | 'whole';

/** A response to the client, which may be put together from several replies. */
export class Download {
  readonly length?: number;
  readonly #exchange: Exchange;
  readonly #first: IncomingMessage;
  readonly #pump: Pump;
  readonly #checksum?: Checksum;
  /** A validator means nothing to another server. */
  #range?: { server: string; extent: Extent };

  /** Sends the head. */
  constructor(exchange: Exchange, pool: BufferPool, reply: IncomingMessage, from: Endpoint, isResumable: boolean) {
    const { request, response } = exchange;
    this.#exchange = exchange;
    this.#first = reply;
    this.length = statedLength(reply);
    if (exchange.method === 'GET') exchange.expectedBytes = this.length || undefined;
    if (isResumable && !reply.complete) this.#checksum = new Checksum();

    response.sendDate = false;
    response.writeHead(reply.statusCode ?? 502, reply.statusMessage, replyHeaders(reply, from, request.headers.host));
    // Otherwise the head would wait for the first byte of the body.
    if (!reply.complete && reply.readableLength === 0) response.flushHeaders();

    const onProgress = () => {
      exchange.bytesOut = this.#pump.bytes;
      exchange.touch();
    };
    this.#pump = new Pump(pool, { length: this.length, onProgress });
    this.#pump.sendTo(response);
    void exchange.closed.then(() => this.#pump.close());
  }

  get isResumable(): boolean {
    return this.#checksum !== undefined;
  }

  /** Given to the client so far. */
  get bytes(): number {
    return this.#pump.bytes;
  }

  /** The client, not the server, is what holds it up. */
  get isBackedUp(): boolean {
    return this.#pump.isBackedUp;
  }

  /** The headers that ask this server for the rest only, if its answer could be recognised. */
  rangeRequest(headers: string[], { name }: Endpoint): string[] | undefined {
    return this.#range?.server === name ? resumeHeaders(headers, this.#range.extent, this.bytes) : undefined;
  }

  /** Otherwise says how the reply differs. */
  fit(reply: IncomingMessage, wasRangeRequest: boolean): Fit | { difference: string } {
    if (wasRangeRequest && this.#range && isRest(reply, this.#range.extent, this.bytes)) return 'rest';
    this.#range = undefined;
    const found = difference(this.#first, reply);
    return found ? { difference: found } : 'whole';
  }

  /** Passes on what is new in the reply, and ends the response. Rejects if the reply breaks, or is not the same. */
  async relay(connection: Connection, reply: IncomingMessage, from: Endpoint, fit: Fit): Promise<void> {
    const [exchange, pump, checksum] = [this.#exchange, this.#pump, this.#checksum];
    const changed = () => new Failure('not-resumable', `the file has changed on ${from.name}`, 'pull again');
    const known = fit === 'whole' ? this.bytes : 0;
    const isSame = known > 0 ? checksum?.verifier() : undefined;
    let checked = 0;
    let differs = false;

    const put = (chunk: Buffer) => {
      const old = Math.min(chunk.length, known - checked);
      if (old > 0 && !differs) {
        differs = !isSame?.(chunk.subarray(0, old));
        checked += old;
        exchange.catchingUp = checked < known ? { bytes: checked, totalBytes: known } : undefined;
        exchange.touch();
        if (differs) connection.break(changed());
      }
      if (differs || old === chunk.length) return;
      const fresh = old > 0 ? chunk.subarray(old) : chunk;
      checksum?.add(fresh);
      pump.put(fresh);
    };
    try {
      await connection.receive(reply, pump, put);
    } catch (error) {
      if (this.bytes !== this.length || differs) throw error;
    } finally {
      exchange.catchingUp = undefined;
      // Its validator vouches for what the client has only once all of that has been found in this reply.
      const extent = fit === 'whole' && checksum && checked === known ? extentOf(reply) : undefined;
      if (extent) this.#range = { server: from.name, extent };
    }
    if (differs || checked < known) throw changed();
    pump.end(reply.rawTrailers);
  }
}
