import { EventEmitter } from 'node:events';
import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { LIMITS } from '../limits.ts';
import { type Done, ParserStream } from '../node-internals/parser-stream.ts';
import { wasReset } from '../node-internals/socket-errors.ts';
import { IncomingBody } from './incoming-body.ts';

import type { Sink } from './sink.ts';
import { SMALL_READ_BYTES, SocketReader, type SocketSource } from './socket-reader.ts';

interface Events {
  /** Bytes have arrived that belong to no message. They are kept for the next parser. */
  surplus: [];
}

/**
 * The one owner of a socket, to a client or to an upstream. It sends what arrives to one of three places: Node's
 * parser, a body that bypasses the parser, or the surplus.
 */
export class Wire extends EventEmitter<Events> {
  readonly socket: Socket;
  readonly #reader: SocketReader;
  readonly #surplus: Buffer[] = [];
  #parser?: ParserStream;
  /** The body of the latest message whose head has been parsed. */
  #body?: IncomingBody;
  #isClosing = false;
  #wasReset = false;

  constructor(source: SocketSource) {
    super();
    this.#reader = new SocketReader(source, {
      take: (chunk) => this.take(chunk),
      wantsMore: () => this.wantsMore(),
      readSize: () => this.readSize(),
    });
    this.socket = this.#reader.socket;
    this.socket.on('error', (error) => this.#parser?.destroy(error));
    this.socket.on('timeout', () => this.#parser?.emit('timeout'));
    this.socket.on('end', () => this.#onEnd());
    this.socket.on('close', () => this.#onClose());
  }

  /** True while the socket is not being read. Even the peer's close may go unseen then. */
  get isPaused(): boolean {
    return this.#reader.isPaused;
  }

  /** How often the reading has paused so far. */
  get pauses(): number {
    return this.#reader.pauses;
  }

  /** True from a message's head until the last byte of its body. */
  get isMidBody(): boolean {
    return this.#arrivingBody !== undefined;
  }

  get hasSurplus(): boolean {
    return this.#surplus.length > 0;
  }

  /** True once our last message has been written. Whatever still arrives is dropped. */
  get isClosing(): boolean {
    return this.#isClosing;
  }

  /** True if what looked like the end of the stream was a reset. */
  get wasReset(): boolean {
    return this.#wasReset;
  }

  /** Returns a stream for `node:http` to use in the place of the socket, starting at a new message. */
  newParserStream(): ParserStream {
    this.detachParser();
    const parser = new ParserStream(this);
    this.#parser = parser;
    for (const chunk of this.#surplus.splice(0)) parser.push(chunk);
    if (this.socket.readableEnded) parser.push(null);
    return parser;
  }

  detachParser(): void {
    this.#parser?.detach();
    this.#parser = undefined;
    this.#body = undefined;
    this.resumeIfWanted();
  }

  /** Call when a head has been parsed. No more of its body is read until `receive` is called. */
  hold(message: IncomingMessage): void {
    this.#body = new IncomingBody(message);
  }

  /** Passes a held message's body to `sink`. If the connection breaks, the message reports it. */
  receive(message: IncomingMessage, sink: Sink, onEnd: () => void = () => {}): void {
    if (this.#body?.message === message) this.#body.passTo(sink, onEnd);
    this.resumeIfWanted();
  }

  resumeIfWanted(): void {
    this.#reader.resumeIfWanted();
  }

  /**
   * Closes the connection after our last message. Closing on a peer that is still sending causes a reset, which can
   * overtake that message (RFC 9112 section 9.6). So in that case only our half closes, and the reading goes on.
   */
  finish(): void {
    const isPeerSending = this.isMidBody;
    this.#isClosing = true;
    this.resumeIfWanted();
    this.#parser?.end(() => {
      if (isPeerSending) this.destroyAfter(LIMITS.lingerMs);
      else this.socket.destroy();
    });
  }

  pace(write: (done: Done) => void, done: Done): void {
    write(done);
  }

  destroyAfter(ms: number): void {
    const timer = setTimeout(() => this.socket.destroy(), ms).unref();
    this.socket.once('close', () => clearTimeout(timer));
  }

  get #arrivingBody(): IncomingBody | undefined {
    return this.#body?.hasArrived ? undefined : this.#body;
  }

  get #hasUnparsedBytes(): boolean {
    return (this.#parser?.readableLength ?? 0) > 0;
  }

  protected take(chunk: Buffer): void {
    if (this.#isClosing) return;
    const body = this.#body;
    const isBypass = body?.isBypassing || (!this.#hasUnparsedBytes && body?.canBypassFrom(chunk));
    if (body && isBypass) body.bypass(chunk, this.#keepSurplus);
    else if (this.#parser) this.#parser.feed(chunk);
    else this.#keepSurplus(chunk);
  }

  readonly #keepSurplus = (chunk: Buffer): void => {
    this.#surplus.push(Buffer.from(chunk));
    this.emit('surplus');
  };

  /** One function for the wire's whole life, so that a set of waiters holds it only once. */
  protected readonly resume = (): void => this.resumeIfWanted();

  protected readSize(): number {
    return this.#arrivingBody?.sink?.readSize ?? SMALL_READ_BYTES;
  }

  /** Whoever holds reading up calls `resumeIfWanted` afterwards. For a sink, `whenReady` arranges that. */
  protected wantsMore(): boolean {
    if (this.#isClosing) return true;
    if (this.hasSurplus || this.#hasUnparsedBytes) return false;
    const body = this.#arrivingBody;
    if (!body) return true;
    if (!body.sink) return false;
    if (!body.sink.isBackedUp) return true;
    body.sink.whenReady(this.resume);
    return false;
  }

  #onEnd(): void {
    this.#wasReset = wasReset(this.socket);
    this.#parser?.push(null);
  }

  #onClose(): void {
    const parser = this.#parser;
    // After a clean end, the parser still gets the bytes that came before it.
    if (this.#hasUnparsedBytes && this.socket.readableEnded) parser?.once('end', () => parser.destroy());
    else parser?.destroy();
  }
}
