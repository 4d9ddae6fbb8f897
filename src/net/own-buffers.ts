// Node's `onread` option reads into the caller's buffers, but neither an accepted socket nor a TLS socket over a tunnel
// can be given it. This sets the same three fields afterwards. They are private, so they are checked for.
import type { Socket } from 'node:net';

export interface Reader {
  /** Where the next read goes. Asked for after each read. */
  nextBuffer(): Buffer;
  /** False stops the reading until `socket.resume()`. */
  take(chunk: Buffer): boolean;
}

interface Internals extends Record<symbol, unknown> {
  _handle?: { useUserBuffer?: (buffer: Buffer) => void };
}

/** Falls back to Node's own buffers, which costs an allocation and a copy for each read. Says which it uses. */
export function readInto(socket: Socket, { nextBuffer, take }: Reader): 'own buffers' | "Node's buffers" {
  const internals = socket as unknown as Internals;
  const symbols = Object.getOwnPropertySymbols(socket);
  const [buffer, callback, generator] = ['kBuffer', 'kBufferCb', 'kBufferGen'].map((name) =>
    symbols.find(({ description }) => description === name),
  );
  // This also delivers whatever the socket has read already, so then it has to stay the only way.
  socket.on('data', (chunk: Buffer) => take(chunk) || socket.pause());
  if (!buffer || !callback || !generator || !internals._handle?.useUserBuffer || socket.readableLength > 0)
    return "Node's buffers";

  const first = nextBuffer();
  internals[buffer] = first;
  internals[callback] = (length: number, filled: Buffer) => take(filled.subarray(0, length));
  internals[generator] = nextBuffer;
  internals._handle.useUserBuffer(first);
  return 'own buffers';
}

/**
 * Frees a buffer that nothing will read again, unless it shares its memory. Left to the collector, as they are on
 * Node 20, tens of megabytes of them pile up.
 */
export function free({ buffer, length }: Buffer): void {
  if (length >= 512 && length === buffer.byteLength) (buffer as { transfer?(size: number): void }).transfer?.(0);
}
