import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { KiB } from '../limits.ts';

export type Done = (error?: Error | null) => void;
type Chunk = Buffer | string;

/** TLS keeps room for an encrypted copy of a connection's largest write, outside the budget for bodies. */
export const LARGEST_TLS_WRITE = 128 * KiB;

interface Owner {
  readonly socket: Socket;
  /** Called when the parser has taken bytes that were waiting for it. */
  resumeIfWanted(): void;
  /** Has to call `write` at once. It may put off `done`, which holds up the next write. */
  pace(write: (done: Done) => void, done: Done): void;
  /** Called when `node:http` has sent its last reply on this connection. */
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
    // Between two messages `node:http` does not listen, and an error that nobody hears would end the process.
    this.on('error', () => {});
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
    this.#owner?.resumeIfWanted();
    return chunk;
  }

  override _write(chunk: Chunk, _encoding: string, done: Done): void {
    this.#owner?.pace((sent) => this.#send([chunk], sent), done);
  }

  override _writev(writes: { chunk: Chunk }[], done: Done): void {
    const chunks = writes.map(({ chunk }) => chunk);
    this.#owner?.pace((sent) => this.#send(chunks, sent), done);
  }

  override _final(done: Done): void {
    this.#socket.end(() => done());
  }

  override _destroy(error: Error | null, done: Done): void {
    this.#owner?.socket.destroy();
    done(error);
  }

  /** Writes the chunks in order. For TLS that takes several rounds, each after the last has left. */
  #send(unsent: Chunk[], done: Done): void {
    const socket = this.#socket;
    const round = takeFirst(unsent, 'encrypted' in socket ? LARGEST_TLS_WRITE : Infinity);
    const afterRound: Done = (error) => {
      if (error || unsent.length === 0) done(error);
      else this.#send(unsent, done);
    };
    socket.cork();
    for (const [index, chunk] of round.entries()) {
      const isLast = index === round.length - 1;
      // Bodies are always Buffers. Text is a head or a trailer, with one character for each byte, whatever encoding Node names.
      socket.write(chunk, 'latin1', isLast ? afterRound : undefined);
    }
    socket.uncork();
  }
}

/** Removes that many bytes from the front of `chunks`, and returns them. Text is short, and stays whole. */
function takeFirst(chunks: Chunk[], bytes: number): Chunk[] {
  const taken: Chunk[] = [];
  let leftBytes = bytes;
  while (leftBytes > 0 && chunks.length > 0) {
    let chunk = chunks.shift() as Chunk;
    if (typeof chunk !== 'string' && chunk.length > leftBytes) {
      chunks.unshift(chunk.subarray(leftBytes));
      chunk = chunk.subarray(0, leftBytes);
    }
    taken.push(chunk);
    leftBytes -= chunk.length;
  }
  return taken;
}
