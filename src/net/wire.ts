// `node:http` parses every head and every chunked body. But it allocates and copies each piece, and once the head has
// stated a length, the rest is only a count of bytes. Those go from the socket straight into the receiver's memory.
import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { KiB } from '../limits.ts';
import { Loan } from './loan.ts';
import { free, readInto } from './own-buffers.ts';

/** Takes a piece of a body. The chunk's memory is reused after the call. */
export type Put = (chunk: Buffer) => void;

/** Where a body ends up, which sets the pace of the reading. */
export interface Sink {
  readonly isBackedUp: boolean;
  /** The most that should be read for it at once. */
  readonly appetite: number;
  /** Memory to read into. It is the reader's until the next piece is put. */
  room(): Buffer | undefined;
  /** Called when it is no longer backed up. */
  onRoom?: () => void;
}

interface Body {
  message: IncomingMessage;
  sink?: Sink;
  /** Of a stated length. */
  left: number;
  isDirect: boolean;
  put?: Put;
  onEnd?: () => void;
}

const SMALL_READ_BYTES = 16 * KiB;
/** Each chunk costs the parser an object and a call, however small it is. */
const MOST_CHUNKS_IN_A_READ = 256;

/** For a body that is dropped, or small. */
export const unpaced = (): Sink => ({ isBackedUp: false, appetite: 4 * SMALL_READ_BYTES, room: () => undefined });

// Shared by all sockets, because each read is used up before the next one can happen.
const scratch = Buffer.allocUnsafeSlow(512 * KiB);
const smallScratch = scratch.subarray(0, SMALL_READ_BYTES);

/** One connection, to a client or to a server. It reads only as fast as the body's receiver takes. */
export class Wire {
  readonly readsInto: ReturnType<typeof readInto>;
  /** Called when bytes follow a body whose end the parser has not seen. Only a new loan can take them. */
  onSurplus?: () => void;
  #loan?: Loan;
  #body?: Body;
  #surplus: Buffer[] = [];
  #chunksInRead = 0;
  #isStopped = false;

  constructor(readonly socket: Socket) {
    this.readsInto = readInto(socket, {
      nextBuffer: () => this.#nextBuffer(),
      take: (chunk) => this.#take(chunk),
    });
    socket.on('error', (error) => this.#loan?.destroy(error));
    socket.on('timeout', () => this.#loan?.emit('timeout'));
    socket.on('end', () => this.#loan?.push(null));
    socket.on('close', () => {
      const loan = this.#loan;
      if (loan?.readableLength && socket.readableEnded) loan.once('end', () => loan.destroy());
      else loan?.destroy();
    });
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
  lend(): Loan {
    this.takeBack();
    const loan = new Loan(this);
    this.#loan = loan;
    for (const chunk of this.#surplus.splice(0)) loan.push(chunk);
    return loan;
  }

  takeBack(): void {
    this.#loan?.takeBack();
    this.#loan = undefined;
    this.#body = undefined;
    this.flow();
  }

  /** Call when a head has been parsed. No more of its body is read until `receive`. */
  hold(message: IncomingMessage): void {
    const { 'content-length': length, 'transfer-encoding': coding } = message.headers;
    this.#body = { message, left: coding ? Number.NaN : Number(length), isDirect: false };
  }

  /** Passes a held message's body to `put`. A broken connection is reported by `message`. */
  receive(message: IncomingMessage, sink: Sink, put: Put, onEnd: () => void): void {
    // A pipelined request may be whole already, and another have followed it.
    const body = this.#body?.message === message ? Object.assign(this.#body, { sink, put, onEnd }) : undefined;
    sink.onRoom = () => this.flow();
    message.on('data', (chunk: Buffer) => {
      this.#chunksInRead++;
      if (body) body.left -= chunk.length;
      put(chunk);
      free(chunk);
    });
    message.on('end', onEnd);
    this.flow();
  }

  flow(): void {
    if (!this.#isStopped || !this.#wantsMore()) return;
    this.#isStopped = false;
    this.socket.resume();
  }

  /**
   * Closing on a peer that is still sending resets the connection, and the reset can overtake our reply (RFC 9112
   * section 9.6). So in that case close only our half.
   */
  finish(): void {
    this.#loan?.end(() => this.isMidBody || this.socket.destroy());
  }

  #wantsMore(): boolean {
    const body = this.#body;
    if (this.hasSurplus) return false;
    if (body && this.isMidBody && (!body.sink || body.sink.isBackedUp)) return false;
    return body?.isDirect || !this.#loan?.readableLength;
  }

  #nextBuffer(): Buffer {
    const body = this.#body;
    if (!body?.sink || !this.isMidBody || body.sink.isBackedUp) return smallScratch;
    const room = body.isDirect ? body.sink.room() : undefined;
    if (room) return room.length > body.left ? room.subarray(0, body.left) : room;
    return this.#chunksInRead > MOST_CHUNKS_IN_A_READ ? smallScratch : scratch.subarray(0, body.sink.appetite);
  }

  #take(chunk: Buffer): boolean {
    const body = this.#body;
    this.#chunksInRead = 0;
    if (body?.sink && (body.isDirect || this.#canGoDirect(body, chunk))) this.#count(body, chunk);
    else if (this.#loan) this.#loan.feed(chunk);
    else this.#keep(chunk);
    // TLS goes on delivering what it has decrypted after a stop, and only `flow` undoes one.
    this.#isStopped ||= !this.#wantsMore();
    this.flow();
    return !this.#isStopped;
  }

  /** Bytes that still wait for the parser, or in the message, must not be overtaken. */
  #canGoDirect({ message, left }: Body, chunk: Buffer): boolean {
    return left > chunk.length && !message.complete && message.readableLength === 0 && !this.#loan?.readableLength;
  }

  #count(body: Body, chunk: Buffer): void {
    const length = Math.min(chunk.length, body.left);
    body.isDirect = true;
    body.left -= length;
    if (length > 0) body.put?.(length < chunk.length ? chunk.subarray(0, length) : chunk);
    if (length < chunk.length) this.#keep(chunk.subarray(length));
    if (length === 0 || body.left > 0) return;
    // Otherwise Node would report it as aborted when the loan ends.
    body.message.complete = true;
    body.onEnd?.();
  }

  #keep(chunk: Buffer): void {
    this.#surplus.push(Buffer.from(chunk));
    this.onSurplus?.();
  }
}
