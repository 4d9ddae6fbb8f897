import type { IncomingMessage } from 'node:http';
import { free } from './free.ts';
import type { Sink } from './sink.ts';

/**
 * The body of one message, on its way from a wire to a sink. It starts out through Node's parser, which allocates and
 * copies each chunk. But a body of stated length is only a count of bytes, so its rest can bypass the parser.
 */
export class IncomingBody {
  readonly message: IncomingMessage;
  /** Undefined for a chunked body, and for one that ends with its connection. */
  readonly #length?: number;
  #receivedBytes = 0;
  #isBypassing = false;
  #sink?: Sink;
  #onEnd?: () => void;

  constructor(message: IncomingMessage) {
    const { 'content-length': length, 'transfer-encoding': coding } = message.headers;
    this.message = message;
    if (length !== undefined && !coding) this.#length = Number(length);
  }

  /** Undefined until someone has asked for the body. */
  get sink(): Sink | undefined {
    return this.#sink;
  }

  /** Once true, the parser never sees the end of this message, and cannot be used for the next. */
  get isBypassing(): boolean {
    return this.#isBypassing;
  }

  get hasArrived(): boolean {
    return this.#isBypassing ? this.#missingBytes === 0 : this.message.complete;
  }

  passTo(sink: Sink, onEnd: () => void): void {
    this.#sink = sink;
    this.#onEnd = onEnd;
    this.message.on('data', (chunk: Buffer) => {
      this.#put(chunk);
      free(chunk);
    });
    this.message.on('end', onEnd);
  }

  /**
   * Whether the bypass can start with this chunk. It must not overtake bytes that wait inside the message. A chunk that
   * ends the body goes to the parser, which then stays usable.
   */
  canBypassFrom(chunk: Buffer): boolean {
    const { complete, readableLength } = this.message;
    if (this.#length === undefined || !this.#sink) return false;
    return !complete && readableLength === 0 && chunk.length < this.#missingBytes;
  }

  /** Takes its own bytes from the front of the chunk, and passes any that follow the body to `onSurplus`. */
  bypass(chunk: Buffer, onSurplus: (surplus: Buffer) => void): void {
    this.#isBypassing = true;
    const ownBytes = Math.min(chunk.length, this.#missingBytes);
    if (ownBytes > 0) this.#put(chunk.subarray(0, ownBytes));
    if (ownBytes < chunk.length) onSurplus(chunk.subarray(ownBytes));
    if (ownBytes > 0 && this.hasArrived) this.#onEnd?.();
  }

  /** Only a body of stated length can tell. */
  get #missingBytes(): number {
    return Number(this.#length) - this.#receivedBytes;
  }

  #put(chunk: Buffer): void {
    this.#receivedBytes += chunk.length;
    this.#sink?.put(chunk);
  }
}

/** All of the body that Node has parsed so far. Without a size, `read` gives only the first chunk on Node 26. */
export function readParsed(message: IncomingMessage): Buffer {
  return message.read(message.readableLength) ?? Buffer.alloc(0);
}

/** The same bytes as `readParsed`, but they stay in the message. They are valid only until the body is passed on. */
export function peekParsed(message: IncomingMessage): Buffer {
  if (message.readableLength === 0) return Buffer.alloc(0);
  const start = readParsed(message);
  message.unshift(start);
  return start;
}
