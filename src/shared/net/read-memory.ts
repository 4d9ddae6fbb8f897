import { KiB, MiB } from '../limits.ts';

/** This is also the most that TLS delivers at once. */
export const SMALL_READ_BYTES = 16 * KiB;
const LARGE_READ_BYTES = MiB;
const MOST_LARGE_BUFFERS = 4;

/** The large buffers that no socket has. They are made when first needed, and never freed. */
const spareBuffers: Buffer[] = [];
let largeBuffersMade = 0;

/**
 * The memory that one dialled socket reads into, and that nothing else ever has. The socket owns a small buffer for its
 * whole life. While a body flows, it also borrows one of a few large ones, because large reads cost less for each byte.
 */
export class ReadMemory {
  readonly #small = Buffer.allocUnsafeSlow(SMALL_READ_BYTES);
  #large?: Buffer;

  /** The buffer for the socket's next read. The socket gives up its previous buffer by taking this one. */
  next(wantedBytes: number): Buffer {
    if (wantedBytes > SMALL_READ_BYTES) this.#large ??= borrowLargeBuffer();
    else this.returnLargeBuffer();
    const buffer = this.#large ?? this.#small;
    return wantedBytes < buffer.length ? buffer.subarray(0, wantedBytes) : buffer;
  }

  /** From outside, call this only once the socket has closed. */
  returnLargeBuffer(): void {
    if (this.#large) spareBuffers.push(this.#large);
    this.#large = undefined;
  }
}

function borrowLargeBuffer(): Buffer | undefined {
  if (spareBuffers.length > 0 || largeBuffersMade === MOST_LARGE_BUFFERS) return spareBuffers.pop();
  largeBuffersMade++;
  return Buffer.allocUnsafeSlow(LARGE_READ_BYTES);
}
