import type { OutgoingMessage } from 'node:http';
import { KiB } from '../limits.ts';
import type { Sink } from '../net/direct-read.ts';
import { release } from './release.ts';

const BATCH_BYTES = 512 * KiB;
const PAUSE_BYTES = 1024 * KiB;
const WORTH_FREEING_BYTES = 16 * KiB;

/**
 * Writes a body, with backpressure. Chunks that arrive within one turn of the event loop leave in one system call;
 * one call for each would slow a push markedly.
 */
export class Outlet implements Sink {
  bytes = 0;
  readonly #target: OutgoingMessage;
  readonly #onProgress: (bytes: number) => void;
  readonly #spent: Buffer[] = [];
  #batch: Buffer[] = [];
  #batchCallbacks: (() => void)[] = [];
  #flushedBytes = 0;
  #writtenBytes = 0;
  #scheduled?: NodeJS.Immediate;
  #resume?: () => void;

  /** `onProgress` gets the total that has left so far. */
  constructor(target: OutgoingMessage, onProgress: (bytes: number) => void) {
    this.#target = target;
    this.#onProgress = onProgress;
  }

  /** The receiver, not the sender, is what holds the transfer up. */
  get isBackedUp(): boolean {
    return this.bytes - this.#writtenBytes >= PAUSE_BYTES;
  }

  write(chunk: Buffer, written?: () => void): boolean {
    this.bytes += chunk.length;
    this.#batch.push(chunk);
    if (written) this.#batchCallbacks.push(written);
    if (this.bytes - this.#flushedBytes >= BATCH_BYTES) this.flush();
    else this.#scheduled ??= setImmediate(() => this.flush());
    return !this.isBackedUp;
  }

  /** Like `write`, for a chunk that the caller will not touch again. */
  give(chunk: Buffer): boolean {
    return this.write(chunk, chunk.length < WORTH_FREEING_BYTES ? undefined : () => this.#spent.push(chunk));
  }

  onceDrained(resume: () => void): void {
    this.#resume = resume;
  }

  end(trailers: string[] = []): void {
    this.flush();
    if (trailers.length > 0) {
      this.#target.addTrailers(
        trailers.flatMap((name, index): [string, string][] => (index % 2 ? [] : [[name, trailers[index + 1] ?? '']])),
      );
    }
    this.#target.end();
  }

  flush(): void {
    clearImmediate(this.#scheduled);
    this.#scheduled = undefined;
    const last = this.#batch.pop();
    if (!last) return;
    const [chunks, callbacks, total] = [this.#batch, this.#batchCallbacks, this.bytes];
    this.#batch = [];
    this.#batchCallbacks = [];
    this.#flushedBytes = total;

    // Node joins the writes of one tick.
    for (const chunk of chunks) this.#target.write(chunk);
    this.#target.write(last, (error) => {
      if (error) return;
      this.#writtenBytes = total;
      for (const written of callbacks) written();
      if (this.#spent.length > 0) release(this.#spent.splice(0));
      this.#onProgress(total);
      const resume = this.isBackedUp ? undefined : this.#resume;
      if (resume) this.#resume = undefined;
      resume?.();
    });
  }
}
