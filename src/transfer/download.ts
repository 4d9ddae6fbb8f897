import type { IncomingMessage } from 'node:http';
import { Failure } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import type { Connection } from '../net/connection.ts';
import { type Quota, unpaced } from '../net/wire.ts';
import { type Bandwidth, Share } from './bandwidth.ts';
import type { BufferPool } from './buffer-pool.ts';
import { Checksum } from './checksum.ts';
import type { Exchange } from './exchange.ts';
import { replyHeaders, statedLength } from './headers.ts';
import { Pump } from './pump.ts';
import { difference, type Extent, extentOf, isRest, rangeHeaders } from './range.ts';
import type { Receiver } from './receiver.ts';
import { changedOn, Relay, type Started } from './relay.ts';
import type { Upload } from './upload.ts';

const HANDED_OVER = new Failure('internal', 'the rest comes in pieces');

/** The response to the client, which may be put together from several replies. */
export class Download implements Receiver {
  source?: string;
  length?: number;
  /** Asked as a reply that could be fetched by ranges comes in. True ends that reply, and the rest has to be appended. */
  offerRest?: (extent: Extent) => boolean;
  readonly #exchange: Exchange;
  readonly #upload: Upload;
  readonly #pool: BufferPool;
  readonly #isRepeatable: boolean;
  readonly #limit?: Bandwidth;
  /** By upstream, as a validator means nothing to another. */
  #extents?: Map<string, Extent>;
  #started?: Started;

  constructor(exchange: Exchange, upload: Upload, pool: BufferPool, isRepeatable: boolean, limit?: Bandwidth) {
    this.#limit = limit;
    this.#exchange = exchange;
    this.#upload = upload;
    this.#pool = pool;
    this.#isRepeatable = isRepeatable;
  }

  get bytes(): number {
    return this.#started?.pump.bytes ?? 0;
  }

  get quota(): Quota | undefined {
    return this.#started?.quota;
  }

  get canResume(): boolean {
    return !this.source || this.#started?.checksum !== undefined;
  }

  rangeRequest(headers: string[], upstream: string): string[] | undefined {
    const extent = this.#extents?.get(upstream);
    return extent && rangeHeaders(headers, extent, this.bytes);
  }

  differenceIn(reply: IncomingMessage, upstream: string): string | undefined {
    if (!this.#started || this.#isRest(reply, upstream)) return undefined;
    return difference(this.#started.first, reply, upstream === this.#started.firstSource);
  }

  async receive(connection: Connection, reply: IncomingMessage): Promise<void> {
    const { name } = connection.server;
    // A server may answer before it has read the upload, and its success holds only once it has been sent all of that.
    const uploaded = () => ((reply.statusCode ?? 0) < 300 ? this.#upload.sentOn(connection) : undefined);
    const isSmall = reply.complete || (statedLength(reply) ?? Number.POSITIVE_INFINITY) <= LIMITS.smallReplyBytes;
    if (isSmall) await uploaded();

    if (!this.#started && reply.complete && reply.rawTrailers.length === 0) return this.#sendAtOnce(connection, reply);
    this.#started ??= this.#start(connection, reply);
    this.source = name;
    const isWhole = !this.#isRest(reply, name);
    const relay = new Relay(this.#exchange, this.#started, connection, isWhole ? this.bytes : 0);
    const extent = this.offerRest && this.canResume && (isWhole ? extentOf(reply) : this.#extents?.get(name));
    if (extent) relay.onNews = () => this.offerRest?.(extent) && connection.break(HANDED_OVER);
    try {
      await connection.receive(reply, relay, this.quota);
    } catch (error) {
      if (error === HANDED_OVER) return;
      if (this.bytes !== this.length) throw error;
    } finally {
      this.#exchange.catchingUp = undefined;
      // Its validator vouches for what the client has only once all of that has been found in this reply.
      if (isWhole) this.#remember(name, relay.hasCaughtUp ? reply : undefined);
    }
    if (!relay.hasCaughtUp) throw changedOn(name);
    await uploaded();
    this.end(reply.rawTrailers);
  }

  /** Resolves when the chunk's memory is free again. */
  async append(chunk: Buffer): Promise<void> {
    this.#started?.checksum?.add(chunk);
    this.#exchange.waitFor('client');
    await this.#started?.pump.pass(chunk);
  }

  end(rawTrailers: string[] = []): void {
    this.#exchange.waitFor('client');
    this.#started?.pump.end(rawTrailers);
  }

  #isRest(reply: IncomingMessage, upstream: string): boolean {
    const extent = this.#extents?.get(upstream);
    return extent !== undefined && isRest(reply, extent, this.bytes);
  }

  #remember(upstream: string, reply: IncomingMessage | undefined): void {
    const extent = reply && this.#started?.checksum && extentOf(reply);
    if (extent) this.#extents = new Map(this.#extents).set(upstream, extent);
    else this.#extents?.delete(upstream);
  }

  /** Most replies are small and come in one packet. Those need no pump. */
  async #sendAtOnce(connection: Connection, reply: IncomingMessage): Promise<void> {
    const body: Buffer | null = reply.read();
    await connection.receive(reply, unpaced());
    this.source = connection.server.name;
    this.#sendHead(connection, reply);
    if (body && (reply.statusCode ?? 0) >= 400) this.#exchange.noteUpstreamError(body);
    this.#exchange.bytesOut = body?.length ?? 0;
    this.#exchange.response.end(body);
  }

  #sendHead({ server }: Connection, reply: IncomingMessage): void {
    const exchange = this.#exchange;
    const { request, response, method } = exchange;
    this.#upload.forget();
    this.length = statedLength(reply);
    if (method === 'GET') exchange.expectedBytes = this.length || undefined;
    exchange.firstByteAt = performance.now();

    response.sendDate = false;
    response.writeHead(reply.statusCode ?? 502, reply.statusMessage, replyHeaders(reply, server, request.headers.host));
  }

  #start(connection: Connection, reply: IncomingMessage): Started {
    const exchange = this.#exchange;
    const { response, method } = exchange;
    this.#sendHead(connection, reply);
    // Otherwise the head would wait for the first byte of the body.
    if (!reply.complete && reply.readableLength === 0) response.flushHeaders();

    const onProgress = () => {
      exchange.bytesOut = pump.bytes;
      exchange.touch();
      if (exchange.party === 'client' && !pump.isBackedUp && !response.writableEnded) exchange.waitFor('upstream');
    };
    const pump = new Pump(this.#pool, {
      length: this.length,
      onProgress,
      onBackedUp: () => exchange.waitFor('client'),
    });
    pump.sendTo(response);
    void exchange.closed.then(() => pump.close());
    const canResume = this.#isRepeatable && method === 'GET' && this.#upload.length === 0 && !reply.complete;
    const quota =
      this.#limit && !reply.complete ? new Share(this.#limit, exchange, 'upstream', this.length) : undefined;
    return {
      first: reply,
      firstSource: connection.server.name,
      pump,
      quota,
      checksum: canResume ? new Checksum() : undefined,
    };
  }
}
