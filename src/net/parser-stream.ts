import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { KiB } from '../limits.ts';

export type Done = (error?: Error | null) => void;
type Chunk = Buffer | string;

/** TLS keeps room for an encrypted copy of a connection's largest write, outside the budget for bodies. */
export const LARGEST_TLS_WRITE = 128 * KiB;

interface Owner {
  readonly socket: Socket;
  /** The parser wants more. */
  flow(): void;
  /** `node:http` has sent its last reply on this connection. */
  finish(): void;
}

/**
 * What `node:http` gets in the place of a socket. It can be detached in the middle of a message, and the connection
 * lives on.
 */
export class ParserStream extends Duplex {
  #owner?: Owner;
  readonly #socket: Socket;

  constructor(owner: Owner) {
    super({ decodeStrings: false, allowHalfOpen: false });
    this.#owner = owner;
    this.#socket = owner.socket;
  }

  /** The parser copies what it keeps, so a chunk that it takes at once may lie in a reused buffer. */
  feed(chunk: Buffer): void {
    if (this.readableFlowing && this.readableLength === 0) this.emit('data', chunk);
    else this.push(Buffer.from(chunk));
  }

  detach(): void {
    this.#owner = undefined;
    this.destroy();
  }

  setTimeout(ms: number): void {
    this.#owner?.socket.setTimeout(ms);
  }

  destroySoon(): void {
    this.#owner?.finish();
  }

  override _read(): void {}

  override read(size?: number): unknown {
    const chunk = super.read(size);
    this.#owner?.flow();
    return chunk;
  }

  override _write(chunk: Chunk, _encoding: string, done: Done): void {
    this.#send([chunk], done);
  }

  override _writev(writes: { chunk: Chunk }[], done: Done): void {
    const chunks = writes.map(({ chunk }) => chunk);
    this.#send(chunks, done);
  }

  override _final(done: Done): void {
    this.#socket.end(() => done());
  }

  override _destroy(error: Error | null, done: Done): void {
    this.#owner?.socket.destroy();
    done(error);
  }

  #send(chunks: Chunk[], done: Done): void {
    const socket = this.#socket;
    const now = 'encrypted' in socket ? takeFirst(chunks, LARGEST_TLS_WRITE) : chunks.splice(0);
    const next: Done = (error) => (error || chunks.length === 0 ? done(error) : this.#send(chunks, done));
    socket.cork();
    // The only text is that of heads and trailers, where each character stands for one byte. Node sometimes says UTF-8.
    for (const [index, chunk] of now.entries())
      socket.write(chunk, 'latin1', index === now.length - 1 ? next : undefined);
    socket.uncork();
  }
}

/** Removes that many bytes from the front of `chunks`. Text is short, and stays whole. */
function takeFirst(chunks: Chunk[], bytes: number): Chunk[] {
  const taken: Chunk[] = [];
  for (let left = bytes; left > 0 && chunks.length > 0; ) {
    const chunk = chunks.shift() as Chunk;
    const isTooLong = typeof chunk !== 'string' && chunk.length > left;
    if (isTooLong) chunks.unshift(chunk.subarray(left));
    taken.push(isTooLong ? chunk.subarray(0, left) : chunk);
    left -= chunk.length;
  }
  return taken;
}
