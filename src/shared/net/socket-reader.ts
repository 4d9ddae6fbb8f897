import type { OnReadOpts, Socket } from 'node:net';
import { KiB, MiB } from '../limits.ts';
import { free } from './free.ts';

/** This is also the most that TLS delivers at once. */
export const SMALL_READ_BYTES = 16 * KiB;

/**
 * Plain sockets all read into this, which is safe because each read is consumed before the next begins. TLS may deliver
 * in the middle of another socket's read, so each TLS socket keeps a small buffer of its own.
 */
const SHARED_BUFFER = Buffer.allocUnsafeSlow(MiB);

/** A socket that exists already, or a function that returns one that has Node's `onread` option. */
export type SocketSource = Socket | ((onread: OnReadOpts) => Socket);

interface Consumer {
  /** The chunk's memory is reused after the call. */
  take(chunk: Buffer): void;
  wantsMore(): boolean;
  /** The most that it wants from the next read. A tunnelled socket cannot keep to that. */
  readSize(): number;
}

/** Reads a socket for as long as its consumer wants more. This is all of the backpressure. */
export class SocketReader {
  readonly socket: Socket;
  isPaused = false;
  /** How often it has paused so far. */
  pauses = 0;
  readonly #consumer: Consumer;
  #isDelivering = false;

  constructor(source: SocketSource, consumer: Consumer) {
    this.#consumer = consumer;
    this.socket = typeof source === 'function' ? source(this.#onread()) : this.#readNodesBuffers(source);
  }

  /** Call whenever the consumer may want more again. */
  resumeIfWanted(): void {
    // A read must not begin while the last one's chunk is still in use.
    if (!this.isPaused || this.#isDelivering || !this.#consumer.wantsMore()) return;
    this.isPaused = false;
    this.socket.resume();
  }

  #readNodesBuffers(socket: Socket): Socket {
    return socket.on('data', (chunk: Buffer) => {
      this.#deliver(chunk);
      free(chunk);
    });
  }

  #onread(): OnReadOpts {
    // Node asks for the first buffer before there is a socket to show whether it is TLS.
    let memory = Buffer.allocUnsafeSlow(SMALL_READ_BYTES);
    let nextReadBytes = SMALL_READ_BYTES;
    return {
      buffer: () => memory.subarray(0, nextReadBytes),
      callback: (length, buffer) => {
        this.#deliver((buffer as Buffer).subarray(0, length));
        if (!('encrypted' in this.socket)) memory = SHARED_BUFFER;
        nextReadBytes = Math.min(this.#consumer.readSize(), this.isPaused ? SMALL_READ_BYTES : Infinity);
        return !this.isPaused;
      },
    };
  }

  /** TLS may deliver what it has already decrypted during a pause. Such a chunk can make the consumer want more again. */
  #deliver(chunk: Buffer): void {
    this.#isDelivering = true;
    this.#consumer.take(chunk);
    this.#isDelivering = false;
    if (this.isPaused) this.resumeIfWanted();
    else if (!this.#consumer.wantsMore()) this.#pause();
  }

  #pause(): void {
    this.isPaused = true;
    this.pauses++;
    this.socket.pause();
  }
}
