import type { IncomingMessage } from 'node:http';
import { Failure } from '../../shared/failure.ts';
import { LIMITS } from '../../shared/limits.ts';
import { CANCELLED, type Connection } from '../../shared/net/connection.ts';
import { readParsed } from '../../shared/net/incoming-body.ts';
import { type Sink, unpaced } from '../../shared/net/sink.ts';
import { type Bandwidth, Share } from './bandwidth.ts';
import type { BufferPool } from './buffer-pool.ts';
import { CatchUp, type Checksum } from './catch-up.ts';
import { ClientBody } from './client-body.ts';
import type { Exchange } from './exchange.ts';
import { isMultipart, replyHeaders, statedLength } from './headers.ts';
import {
  difference,
  type Extent,
  extentOf,
  holdsExactly,
  isFileReply,
  namesVersion,
  partOf,
  rangeHeaders,
  repeatHeaders,
} from './range.ts';
import { LazySink, WithholdingSink } from './sinks.ts';
import type { Upload } from './upload.ts';

/** The one upstream that may be asked for ranges of a download, and the version of the file that it has. */
export interface RangeSource {
  readonly upstream: string;
  readonly extent: Extent;
}

interface DownloadOptions {
  pool: BufferPool;
  limit?: Bandwidth;
  /** True if the request is harmless to send twice. */
  isRepeatable: boolean;
}

/**
 * The response to the client. It may be put together from several replies, each from where the last broke off.
 *
 * Its bytes belong to its head. So a further reply has to show that it holds the same file: by the same validator from
 * the same upstream, or by beginning with the bytes that the client has. A head that names a version goes out only with
 * the first byte, because until then there would be nothing to compare.
 */
export class Download {
  /** The length that its head states. */
  length?: number;
  /** The upstream whose reply it took last. */
  source?: string;
  /**
   * Set from the last reply that is known to begin with all that the client has: the one whose head was sent, or one
   * that was read again and has caught up. Its validator means nothing to another upstream.
   */
  rangeSource?: RangeSource;
  /** Called once the client has a head and its body is being streamed. For a small reply that never happens. */
  onStreaming?: (body: ClientBody) => void;
  readonly #exchange: Exchange;
  readonly #upload: Upload;
  readonly #options: DownloadOptions;
  /** The reply whose head has been written to the client. Unset while a head is held for its first byte. */
  #sentHead?: IncomingMessage;
  #body?: ClientBody;
  #catchUp?: CatchUp;
  #share?: Share;
  /** Set while a reply's body is being read from it. */
  #connection?: Connection;

  constructor(exchange: Exchange, upload: Upload, options: DownloadOptions) {
    this.#exchange = exchange;
    this.#upload = upload;
    this.#options = options;
  }

  /** True once a reply has been chosen for the client. Its head may still be held, so the client may have nothing. */
  get hasBegun(): boolean {
    return this.source !== undefined;
  }

  /** How much of the body the client has been given. */
  get bytes(): number {
    return this.#body?.bytes ?? 0;
  }

  /** Grows with each byte of the latest reply, also while that only repeats what the client has. */
  get progress(): number {
    return this.bytes + (this.#catchUp?.bytes ?? 0);
  }

  get isCatchingUp(): boolean {
    return this.#catchUp?.state === 'checking';
  }

  get canTakeAnotherReply(): boolean {
    return !this.#sentHead || this.#body?.checksum !== undefined;
  }

  /** True while the client or the bandwidth limit holds it back, so that a faster upstream would not help. */
  get isHeldBack(): boolean {
    return Boolean(this.#body?.isBackedUp || this.#share?.isInDebt);
  }

  /** Makes what goes into `sink` count against this download's share of the bandwidth limit. */
  metered(sink: Sink): Sink {
    return this.#share?.meter(sink) ?? sink;
  }

  /** The headers that ask this upstream for the rest only. Undefined if its answer could not be recognised. */
  headersForRest(headers: string[], upstream: string): string[] | undefined {
    const rest = this.#restAt(upstream);
    return rest ? rangeHeaders(headers, rest) : undefined;
  }

  /** The headers that ask for all of it again. They leave out If-Range, which another backend's validator would fail. */
  headersForAll(headers: string[]): string[] {
    return this.#sentHead ? repeatHeaders(headers, this.#sentHead) : headers;
  }

  /** Why the reply cannot continue what the client has, if its head shows that. */
  differenceIn(reply: IncomingMessage, upstream: string): string | undefined {
    if (this.#sentHead) return this.#isRest(reply, upstream) ? undefined : difference(this.#sentHead, reply);
    // The client has nothing, so any file will do. But a held head has shown that there is one, so a 404 will not.
    return !this.hasBegun || isFileReply(reply) ? undefined : `answered HTTP ${reply.statusCode}`;
  }

  /**
   * Resolves when the response is complete, or after `hangUp`. Rejects if the reply breaks, or differs from what the
   * client has.
   */
  async receive(connection: Connection, reply: IncomingMessage): Promise<void> {
    // A server may answer before it has read the upload, and its success holds only once it has been sent all of that.
    if ((reply.statusCode ?? 0) < 300 && this.#upload.length !== 0) {
      const isSmall = reply.complete || (statedLength(reply) ?? Infinity) <= LIMITS.smallReplyBytes;
      if (!isSmall) return this.#streamBesideUpload(connection, reply);
      await this.#upload.sentOn(connection);
    }
    if (!this.#sentHead && reply.complete && reply.rawTrailers.length === 0) return this.#sendAtOnce(connection, reply);
    return this.#stream(connection, reply);
  }

  /**
   * Drops the reply that is being read, and leaves the rest of the response to the caller. Returns false if there is no
   * such reply, because the retry loop is between two.
   */
  hangUp(): boolean {
    const connection = this.#connection;
    this.#connection = undefined;
    connection?.break(CANCELLED);
    return connection !== undefined;
  }

  async #stream(connection: Connection, reply: IncomingMessage): Promise<void> {
    this.#connection = connection;
    try {
      await (this.#body ? this.#continue(connection, reply, this.#body) : this.#start(connection, reply));
    } catch (error) {
      const wasHungUp = this.#connection !== connection;
      if (wasHungUp) return;
      // A connection that breaks after the last byte has lost nothing.
      if (!this.#body || this.bytes !== this.length) throw error;
    } finally {
      if (this.#connection === connection) this.#connection = undefined;
    }
    const body = this.#body ?? this.#openBody(connection, reply);
    body.end(reply.rawTrailers);
  }

  /** A long answer is read while the upload goes on, because the server may read no more until it has been taken. */
  async #streamBesideUpload(connection: Connection, reply: IncomingMessage): Promise<void> {
    this.#take(connection, reply);
    const body = this.#openBody(connection, reply);
    this.#flushHeadIfAlone(reply);
    const sink = new WithholdingSink(body, this.length);
    await connection.receive(reply, this.metered(sink));
    await this.#upload.sentOn(connection);
    sink.release();
    body.end(reply.rawTrailers);
  }

  #start(connection: Connection, reply: IncomingMessage): Promise<void> {
    const isResumable = this.#isResumable(reply);
    this.#take(connection, reply);

    const openBody = () => {
      if (isResumable) this.#trustRangesOf(reply, connection.server.name);
      return this.#openBody(connection, reply, isResumable);
    };
    // Even bytes that have arrived are lost if the connection breaks before they are passed on.
    const mustHoldHead = isResumable && isFileReply(reply) && namesVersion(reply);
    const sink = mustHoldHead ? new LazySink(openBody, (error) => connection.break(Failure.from(error))) : openBody();
    if (!mustHoldHead) this.#flushHeadIfAlone(reply);
    return connection.receive(reply, this.metered(sink));
  }

  #continue(connection: Connection, reply: IncomingMessage, body: ClientBody): Promise<void> {
    const { name } = connection.server;
    this.source = name;
    this.#catchUp = undefined;
    if (!this.#isRest(reply, name)) {
      if (body.bytes > 0) return this.#readAgain(connection, reply, body);
      this.#trustRangesOf(reply, name);
    }
    return connection.receive(reply, this.metered(body));
  }

  async #readAgain(connection: Connection, reply: IncomingMessage, body: ClientBody): Promise<void> {
    const { name } = connection.server;
    const { stats } = this.#exchange;
    if (name === this.rangeSource?.upstream) stats.noteResumableBy('reading again');
    const changed = new Failure('not-resumable', `the file has changed on ${name}`, 'pull again');
    const catchUp: CatchUp = new CatchUp(body, body.checksum as Checksum, () => {
      const { state, bytes, totalBytes } = catchUp;
      this.#exchange.postponeIdleTimeout();
      stats.catchingUp = state === 'checking' ? { bytes, totalBytes } : undefined;
      if (state === 'caught up') this.#trustRangesOf(reply, name);
      if (state === 'different') connection.break(changed);
    });
    this.#catchUp = catchUp;
    await connection.receive(reply, this.metered(catchUp)).finally(() => {
      stats.catchingUp = undefined;
    });
    if (catchUp.state !== 'caught up') throw changed;
  }

  #trustRangesOf(reply: IncomingMessage, upstream: string): void {
    const extent = extentOf(reply);
    this.rangeSource = extent ? { upstream, extent } : undefined;
    const offersRanges = extent !== undefined && reply.headers['accept-ranges'] !== 'none';
    this.#exchange.stats.noteResumableBy(offersRanges ? 'range' : 'reading again');
  }

  #restAt(upstream: string): Extent | undefined {
    if (!this.#sentHead || this.rangeSource?.upstream !== upstream) return undefined;
    return partOf(this.rangeSource.extent, this.bytes);
  }

  #isRest(reply: IncomingMessage, upstream: string): boolean {
    const rest = this.#restAt(upstream);
    return rest !== undefined && holdsExactly(reply, rest);
  }

  /** Most replies are small, and have arrived whole by now. Those need no pump. */
  async #sendAtOnce(connection: Connection, reply: IncomingMessage): Promise<void> {
    const exchange = this.#exchange;
    const body = readParsed(reply);
    await connection.receive(reply, unpaced());
    this.#take(connection, reply);
    this.#sendHead(connection, reply);
    if (exchange.response.statusCode >= 400) exchange.stats.noteErrorBody(body);
    exchange.bytesOut = body.length;
    exchange.postponeIdleTimeout();
    exchange.response.end(body);
  }

  #isResumable(reply: IncomingMessage): boolean {
    const isPlainRead = this.#options.isRepeatable && this.#exchange.method === 'GET' && this.#upload.length === 0;
    // The head of a multipart reply names a boundary that the next reply would not use.
    return isPlainRead && !reply.complete && !isMultipart(reply);
  }

  /** Prepares for the body of a reply whose head is to be the client's. */
  #take({ server }: Connection, reply: IncomingMessage): void {
    const exchange = this.#exchange;
    const { limit } = this.#options;
    this.source = server.name;
    this.length = statedLength(reply);
    if (exchange.method === 'GET') exchange.expectedBytes = this.length || undefined;
    if (limit && !reply.complete) this.#share = new Share(limit, exchange, 'upstream', this.length);
  }

  #openBody(connection: Connection, reply: IncomingMessage, isResumable = false): ClientBody {
    this.#sendHead(connection, reply);
    this.#body = new ClientBody(this.#exchange, this.#options.pool, this.length, isResumable);
    this.onStreaming?.(this.#body);
    return this.#body;
  }

  /** Node keeps a head until the first byte of the body is written. */
  #flushHeadIfAlone(reply: IncomingMessage): void {
    if (!reply.complete && reply.readableLength === 0) this.#exchange.response.flushHeaders();
  }

  #sendHead({ server }: Connection, reply: IncomingMessage): void {
    const { request, response, stats } = this.#exchange;
    this.#sentHead = reply;
    this.#upload.forget();
    stats.firstByteAt = performance.now();

    response.sendDate = false;
    response.writeHead(reply.statusCode ?? 502, reply.statusMessage, replyHeaders(reply, server, request.headers.host));
  }
}
