import type { ClientRequest } from 'node:http';
import { Failure } from '../failure.ts';
import type { Limits } from '../limits.ts';
import { formatBytes } from '../units.ts';
import type { Exchange } from './exchange.ts';
import { Outlet } from './outlet.ts';
import { release } from './release.ts';

/** The memory that all copies of request bodies may take together. */
export class ReplayMemory {
  #used = 0;

  constructor(readonly limits: Pick<Limits, 'replayBodyBytes' | 'replayTotalBytes'>) {}

  take(bytes: number): Buffer | undefined {
    if (this.#used + bytes > this.limits.replayTotalBytes) return undefined;
    this.#used += bytes;
    return Buffer.allocUnsafe(bytes);
  }

  giveBack(buffer: Buffer): void {
    this.#used -= buffer.length;
    release([buffer]);
  }
}

/** A request's body. It is streamed at once, and a copy is kept on the side for as long as it stays small. */
export class Upload {
  /** Undefined for a chunked body. */
  readonly length?: number;
  /** It is, or may turn out to be, too large to send twice. */
  readonly isLarge: boolean;
  readonly #exchange: Exchange;
  readonly #memory: ReplayMemory;
  #copy?: Buffer;
  #detach?: () => void;

  constructor(exchange: Exchange, memory: ReplayMemory) {
    const { headers } = exchange.request;
    const { replayBodyBytes, replayTotalBytes } = memory.limits;
    this.#exchange = exchange;
    this.#memory = memory;
    this.length = headers['transfer-encoding'] ? undefined : Number(headers['content-length'] ?? 0);
    this.isLarge = this.length === undefined || this.length > replayBodyBytes;
    if (this.length === 0) return;

    exchange.expectedBytes = this.length;
    // A large body's start is kept too, in case the 401 comes that early.
    this.#copy = memory.take(Math.min(this.length ?? replayBodyBytes, replayBodyBytes));
    if (!this.#copy && !this.isLarge) {
      throw new Failure(
        'overloaded',
        `waiting uploads fill the ${formatBytes(replayTotalBytes)} kept for replay`,
        'try again shortly',
      );
    }
  }

  /** Every byte that has been taken from the client can still be sent again. */
  get isReplayable(): boolean {
    return this.#exchange.bytesIn === 0 || this.#copy !== undefined;
  }

  /** Sends the body from its start, until it ends or `stop` is called. */
  sendTo(target: ClientRequest): void {
    if (this.length === 0) {
      target.end();
      return;
    }
    const exchange = this.#exchange;
    const { request } = exchange;
    const outlet = new Outlet(target, () => exchange.touch());
    const onData = (chunk: Buffer) => {
      if (this.#copy && chunk.copy(this.#copy, exchange.bytesIn) < chunk.length) this.forget();
      exchange.bytesIn += chunk.length;
      if (outlet.give(chunk)) return;
      request.pause();
      outlet.onceDrained(() => request.resume());
    };
    const onEnd = () => outlet.end();

    if (this.#copy && exchange.bytesIn > 0) outlet.give(Buffer.from(this.#copy.subarray(0, exchange.bytesIn)));
    // The client may be waiting for the server's 100 Continue.
    else if (this.isLarge || request.headers.expect) target.flushHeaders();
    if (request.readableEnded) onEnd();
    else request.on('data', onData).once('end', onEnd).resume();
    this.#detach = () => {
      request.pause().off('data', onData).off('end', onEnd);
      outlet.onceDrained(() => {});
    };
  }

  stop(): void {
    this.#detach?.();
    this.#detach = undefined;
  }

  forget(): void {
    if (this.#copy) this.#memory.giveBack(this.#copy);
    this.#copy = undefined;
  }
}
