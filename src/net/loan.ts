import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';

type Done = (error?: Error | null) => void;

export interface Lender {
  readonly socket: Socket;
  /** The parser wants more. */
  flow(): void;
  /** `node:http` has sent its last reply on this connection. */
  finish(): void;
}

/**
 * What `node:http` gets in the place of a socket. It can be taken back in the middle of a message, and the connection
 * lives on.
 */
export class Loan extends Duplex {
  #lender?: Lender;
  readonly #socket: Socket;

  constructor(lender: Lender) {
    super({ decodeStrings: false, allowHalfOpen: false });
    this.#lender = lender;
    this.#socket = lender.socket;
  }

  /** The parser copies what it keeps, so a chunk that it takes at once may lie in a reused buffer. */
  feed(chunk: Buffer): void {
    if (this.readableFlowing && this.readableLength === 0) this.emit('data', chunk);
    else this.push(Buffer.from(chunk));
  }

  takeBack(): void {
    this.#lender = undefined;
    this.destroy();
  }

  setTimeout(ms: number): void {
    this.#lender?.socket.setTimeout(ms);
  }

  destroySoon(): void {
    this.#lender?.finish();
  }

  override _read(): void {}

  override read(size?: number): unknown {
    const chunk = super.read(size);
    this.#lender?.flow();
    return chunk;
  }

  // The only text is that of heads and trailers, where each character stands for one byte. Node sometimes says UTF-8.
  override _write(chunk: Buffer | string, _encoding: string, done: Done): void {
    this.#socket.write(chunk, 'latin1', done);
  }

  override _writev(writes: { chunk: Buffer | string }[], done: Done): void {
    this.#socket.cork();
    for (const write of writes) this.#socket.write(write.chunk, 'latin1', write === writes.at(-1) ? done : undefined);
    this.#socket.uncork();
  }

  override _final(done: Done): void {
    this.#socket.end(() => done());
  }

  override _destroy(error: Error | null, done: Done): void {
    this.#lender?.socket.destroy();
    done(error);
  }
}
