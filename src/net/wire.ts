// `node:http` parses every head and every chunked body. But it allocates and copies each piece, and once the head has
// stated a length, the rest is only a count of bytes. Those go from the socket straight into the receiver's memory.
import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { KiB, LIMITS } from '../limits.ts';
import { free, readInto } from './own-buffers.ts';
import { ParserStream } from './parser-stream.ts';

/** Where a body goes, which sets the pace of the reading. */
export interface Sink {
  readonly isBackedUp: boolean;
  /** The most that should be read for it at once. */
  readonly readSize: number;
  /** Memory to read into. It is the reader's until the next piece is put. */
  room(): Buffer | undefined;
  /** The chunk's memory is reused after the call. */
  put(chunk: Buffer): void;
  /** Called when it is no longer backed up. */
  onRoom?: () => void;
}

/** A transfer's share of the bandwidth. */
export interface Quota {
  readonly isSpent: boolean;
  readonly readSize: number;
  spend(bytes: number): void;
  /** Calls back once, when it is no longer spent. */
  whenRefilled(call: () => void): void;
}

interface Body {
  message: IncomingMessage;
  sink?: Sink;
  quota?: Quota;
  /** Of a stated length. */
  left: number;
  /** It bypasses the parser. */
  isDirect: boolean;
  onEnd?: () => void;
}

const SMALL_READ_BYTES = 16 * KiB;
/** Each chunk costs the parser an object and a call, however small it is. */
const MOST_CHUNKS_IN_A_READ = 256;

/** For a body that is small, or dropped. */
export function unpaced(put: Sink['put'] = () => {}): Sink {
  return { isBackedUp: false, readSize: 4 * SMALL_READ_BYTES, room: () => undefined, put };
}

// Shared by all sockets, because each read is used up before the next one can happen.
const scratch = Buffer.allocUnsafeSlow(512 * KiB);
const smallScratch = scratch.subarray(0, SMALL_READ_BYTES);

/** The one owner of a socket, to a client or to an upstream. It reads only as fast as the body's sink takes. */
export class Wire {
  readonly readsInto: ReturnType<typeof readInto>;
  /** Called when bytes follow a body whose end the parser has not seen. Only a new parser can take them. */
  onSurplus?: () => void;
  /** The last message has been sent, and whatever still arrives is dropped. */
  isClosing = false;
  /** What looked like the end of the stream was a reset. */
  wasReset = false;
  /** Goes up each time that the reading stops or goes on, so it is odd while stopped. */
  stops = 0;
  #parser?: ParserStream;
  #body?: Body;
  #surplus: Buffer[] = [];
  #chunksInRead = 0;
  #isPaused = false;

  constructor(readonly socket: Socket) {
    this.readsInto = readInto(socket, {
      nextBuffer: () => this.#nextBuffer(),
      take: (chunk) => this.#take(chunk),
    });
    socket.on('error', (error) => this.#parser?.destroy(error));
    socket.on('timeout', () => this.#parser?.emit('timeout'));
    socket.on('end', () => {
      // Node 20 reports a reset that came while we were not reading as a clean end. Only a reset socket has no peer.
      this.wasReset = socket.remoteAddress === undefined;
      this.#parser?.push(null);
    });
    socket.on('close', () => {
      const parser = this.#parser;
      if (parser?.readableLength && socket.readableEnded) parser.once('end', () => parser.destroy());
      else parser?.destroy();
    });
  }

  /** Nothing is being read, so not even the peer's close would be seen. */
  get isStopped(): boolean {
    return this.stops % 2 === 1;
  }

  /** The latest message's body has not all arrived. */
  get isMidBody(): boolean {
    const body = this.#body;
    return body !== undefined && (body.isDirect ? body.left > 0 : !body.message.complete);
  }

  get hasSurplus(): boolean {
    return this.#surplus.length > 0;
  }

  /** For a parser that starts at a new message. */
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
    this.flow();
  }

  /** Call when a head has been parsed. No more of its body is read until `receive`. */
  hold(message: IncomingMessage): void {
    const { 'content-length': length, 'transfer-encoding': coding } = message.headers;
    this.#body = { message, left: coding ? Number.NaN : Number(length), isDirect: false };
  }

  /** Passes a held message's body to `sink`. A broken connection is reported by `message`. */
  receive(message: IncomingMessage, sink: Sink, onEnd: () => void = () => {}, quota?: Quota): void {
    // A pipelined request may be whole already, and another have followed it.
    const body = this.#body?.message === message ? Object.assign(this.#body, { sink, onEnd, quota }) : undefined;
    sink.onRoom = this.flow;
    message.on('data', (chunk: Buffer) => {
      this.#chunksInRead++;
      if (body) body.left -= chunk.length;
      sink.put(chunk);
      free(chunk);
    });
    message.on('end', onEnd);
    this.flow();
  }

  pauseWhile(isPaused: boolean): void {
    this.#isPaused = isPaused;
    this.flow();
  }

  readonly flow = (): void => {
    if (!this.isStopped) return;
    if (this.#body?.quota?.isSpent) this.#body.quota.whenRefilled(this.flow);
    if (!this.#wantsMore()) return;
    this.stops++;
    this.socket.resume();
  };

  /**
   * Closing on a peer that is still sending resets the connection, and the reset can overtake our reply (RFC 9112
   * section 9.6). So in that case close only our half, and read on until the peer closes too.
   */
  finish(): void {
    const { socket, isMidBody } = this;
    this.isClosing = true;
    this.flow();
    this.#parser?.end(() => (isMidBody ? this.destroyAfter(LIMITS.lingerMs) : socket.destroy()));
  }

  destroyAfter(ms: number): void {
    const timer = setTimeout(() => this.socket.destroy(), ms).unref();
    this.socket.once('close', () => clearTimeout(timer));
  }

  #wantsMore(): boolean {
    const body = this.#body;
    if (this.isClosing) return true;
    if (this.hasSurplus || this.#isPaused) return false;
    if (body && this.isMidBody && (!body.sink || body.sink.isBackedUp || body.quota?.isSpent)) return false;
    return body?.isDirect || !this.#parser?.readableLength;
  }

  #nextBuffer(): Buffer {
    const body = this.#body;
    if (!body?.sink || !this.isMidBody || body.sink.isBackedUp) return smallScratch;
    const room = body.isDirect ? body.sink.room() : undefined;
    const most = Math.min(body.quota?.readSize ?? Number.POSITIVE_INFINITY, room ? body.left : body.sink.readSize);
    if (room) return room.length > most ? room.subarray(0, most) : room;
    return this.#chunksInRead > MOST_CHUNKS_IN_A_READ ? smallScratch : scratch.subarray(0, most);
  }

  #take(chunk: Buffer): boolean {
    if (this.isClosing) return true;
    const body = this.#body;
    this.#chunksInRead = 0;
    if (this.isMidBody) body?.quota?.spend(chunk.length);
    if (body?.sink && (body.isDirect || this.#canGoDirect(body, chunk))) this.#count(body, chunk);
    else if (this.#parser) this.#parser.feed(chunk);
    else this.#keep(chunk);
    // TLS goes on delivering what it has decrypted after a stop, and only `flow` undoes one.
    if (!this.isStopped && !this.#wantsMore()) this.stops++;
    this.flow();
    return !this.isStopped;
  }

  /** Bytes that still wait for the parser, or in the message, must not be overtaken. */
  #canGoDirect({ message, left }: Body, chunk: Buffer): boolean {
    return left > chunk.length && !message.complete && message.readableLength === 0 && !this.#parser?.readableLength;
  }

  #count(body: Body, chunk: Buffer): void {
    const length = Math.min(chunk.length, body.left);
    body.isDirect = true;
    body.left -= length;
    if (length > 0) body.sink?.put(length < chunk.length ? chunk.subarray(0, length) : chunk);
    if (length < chunk.length) this.#keep(chunk.subarray(length));
    if (length === 0 || body.left > 0) return;
    // Otherwise Node would report it as aborted when its parser is detached.
    body.message.complete = true;
    body.onEnd?.();
  }

  #keep(chunk: Buffer): void {
    this.#surplus.push(Buffer.from(chunk));
    this.onSurplus?.();
  }
}
