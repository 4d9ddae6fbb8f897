/** For a smaller buffer, freeing it costs more than it saves. */
const LEAST_FREED_BYTES = 512;

/**
 * Gives a buffer's memory back at once. Left to the garbage collector, tens of megabytes of spent buffers pile up.
 * Never call this for memory that a socket may still read into or write from. Node 20 cannot do it, and does nothing.
 */
export function free(buffer: Buffer): void {
  const memory: { byteLength: number; transfer?(size: number): void } = buffer.buffer;
  const isShared = buffer.length !== memory.byteLength;
  if (!isShared && buffer.length >= LEAST_FREED_BYTES) memory.transfer?.(0);
}
