import type { OnReadOpts, Socket } from 'node:net';
import { free } from './free.ts';
import { ReadMemory, SMALL_READ_BYTES } from './read-memory.ts';

/** A socket that exists already, or a function that dials one with Node's `onread` option. */
export type SocketSource = Socket | ((onread: OnReadOpts) => Socket);

export interface Consumer {
  /** The chunk's memory is reused after the call. */
  take(chunk: Buffer): void;
  wantsMore(): boolean;
  /** The most that it wants from the next read. Only a dialled socket can keep to that. */
  readSize(): number;
}

/** Reads a socket for as long as its consumer wants more. This is all of the backpressure. */
export class SocketReader {
  readonly socket: Socket;
  readonly #consumer: Consumer;
  #isPaused = false;
  #pauses = 0;
  #isDelivering = false;

  constructor(source: SocketSource, consumer: Consumer) {
    this.#consumer = consumer;
    this.socket = typeof source === 'function' ? this.#dialWithOwnBuffers(source) : this.#readNodesBuffers(source);
  }

  get isPaused(): boolean {
    return this.#isPaused;
  }

  /** How often it has paused so far. */
  get pauses(): number {
    return this.#pauses;
  }

  /** Call whenever the consumer may want more again. */
  resumeIfWanted(): void {
    // A read must not begin while the last one's chunk is still in use.
    if (!this.#isPaused || this.#isDelivering || !this.#consumer.wantsMore()) return;
    this.#isPaused = false;
    this.socket.resume();
  }

  #readNodesBuffers(socket: Socket): Socket {
    return socket.on('data', (chunk: Buffer) => {
      this.#deliver(chunk);
      free(chunk);
    });
  }

  #dialWithOwnBuffers(dial: (onread: OnReadOpts) => Socket): Socket {
    const memory = new ReadMemory();
    let nextReadBytes = SMALL_READ_BYTES;
    const socket = dial({
      buffer: () => memory.next(nextReadBytes),
      callback: (length, buffer) => {
        this.#deliver((buffer as Buffer).subarray(0, length));
        const canUseLargeBuffer = !this.#isPaused && !('encrypted' in socket);
        nextReadBytes = Math.min(this.#consumer.readSize(), canUseLargeBuffer ? Infinity : SMALL_READ_BYTES);
        return !this.#isPaused;
      },
    });
    return socket.once('close', () => memory.returnLargeBuffer());
  }

  /** TLS may deliver what it has already decrypted during a pause. Such a chunk can make the consumer want more again. */
  #deliver(chunk: Buffer): void {
    this.#isDelivering = true;
    this.#consumer.take(chunk);
    this.#isDelivering = false;
    if (this.#isPaused) this.resumeIfWanted();
    else if (!this.#consumer.wantsMore()) this.#pause();
  }

  #pause(): void {
    this.#isPaused = true;
    this.#pauses++;
    this.socket.pause();
  }
}
