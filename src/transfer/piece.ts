import type { IncomingMessage } from 'node:http';
import type { Connection } from '../net/connection.ts';
import type { Quota, Sink } from '../net/wire.ts';
import { LARGEST_SLAB } from './buffer-pool.ts';
import type { Cancellable } from './exchange.ts';
import { type Extent, isRest, rangeHeaders } from './range.ts';
import type { Receiver } from './receiver.ts';

interface Whole {
  extent: Extent;
  length: number;
  source: string;
  quota?: Quota;
  /** Called when a piece has got more. */
  onNews(): void;
}

/** One range of a parallel pull, which is gathered in memory. It takes only that range, of that version of the file. */
export class Piece implements Receiver, Sink, Cancellable {
  readonly canResume = true;
  readonly isBackedUp = false;
  readonly readSize = LARGEST_SLAB;
  readonly length: number;
  readonly source: string;
  bytes = 0;
  isFetching = false;
  isOver = false;
  onOver?: () => void;
  readonly #whole: Whole;
  readonly #extent: Extent;

  constructor(
    whole: Whole,
    /** Within the client's response. */
    readonly start: number,
    readonly memory: Buffer,
  ) {
    const first = whole.extent.first + start;
    this.#whole = whole;
    this.source = whole.source;
    this.length = Math.min(memory.length, whole.length - start);
    this.#extent = { ...whole.extent, first, last: first + this.length - 1 };
  }

  get end(): number {
    return this.start + this.length;
  }

  rangeRequest(headers: string[]): string[] {
    return rangeHeaders(headers, this.#extent, this.bytes);
  }

  differenceIn(reply: IncomingMessage): string | undefined {
    return isRest(reply, this.#extent, this.bytes) ? undefined : 'did not serve the range, or not of the same version';
  }

  receive(connection: Connection, reply: IncomingMessage): Promise<void> {
    return connection.receive(reply, this, this.#whole.quota).catch((error: unknown) => {
      if (this.bytes < this.length) throw error;
    });
  }

  room(): Buffer | undefined {
    return this.isOver ? undefined : this.memory.subarray(this.bytes, this.length);
  }

  put(chunk: Buffer): void {
    if (this.isOver) return;
    if (chunk.buffer !== this.memory.buffer) chunk.copy(this.memory, this.bytes);
    this.bytes += chunk.length;
    this.#whole.onNews();
  }

  /** The next part that has arrived, from this offset within the client's response. */
  from(offset: number): Buffer {
    const at = offset - this.start;
    return this.memory.subarray(at, Math.max(at, Math.min(this.bytes, at + LARGEST_SLAB)));
  }

  cancel(): void {
    this.isOver = true;
    if (this.isFetching) this.onOver?.();
  }
}
