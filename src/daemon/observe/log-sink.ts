import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS, MiB, SECOND } from '../../shared/limits.ts';

/** Each write wakes another thread, and costs about as much as a request. */
const LOG_BATCH_MS = 50;
const LOG_REOPEN_MS = SECOND;

const MAX_BACKLOG_BYTES = 4 * MiB;

export interface Destination {
  /** May throw. */
  open(): Writable;
  close(stream: Writable): void;
  /** True once the open file has been renamed or removed, so that it has to be opened again. */
  isStale(): boolean;
}

/** Where log lines go. When they cannot, they are dropped and counted: traffic never waits for the log. */
export class LogSink {
  droppedLines = 0;
  #destination: Destination;
  #stream?: Writable;
  #failedAt = Number.NEGATIVE_INFINITY;
  #lines: string[] = [];
  #lastWrite: Promise<void> = Promise.resolve();

  constructor(destination: Destination) {
    this.#destination = destination;
  }

  write(line: string): void {
    const beginsBatch = this.#lines.length === 0;
    this.#lines.push(line);
    if (beginsBatch) setTimeout(() => this.#send(), LOG_BATCH_MS);
  }

  moveTo(destination: Destination): void {
    if (destination === this.#destination) return;
    this.#send();
    this.#release();
    this.#destination = destination;
    this.#failedAt = Number.NEGATIVE_INFINITY;
  }

  /** Resolves when everything is written, or when that takes too long. */
  async flush(): Promise<void> {
    this.#send();
    await Promise.race([this.#lastWrite, sleep(LIMITS.logFlushMs, undefined, { ref: false })]);
  }

  async close(): Promise<void> {
    await this.flush();
    this.#release();
  }

  #send(): void {
    const lines = this.#lines.splice(0);
    if (lines.length === 0) return;
    // The pipe to a process that has ended is destroyed without an error.
    if (this.#stream?.destroyed || this.#destination.isStale()) this.#release();
    const stream = this.#stream ?? this.#reopen();
    if (!stream || stream.writableLength > MAX_BACKLOG_BYTES) {
      this.droppedLines += lines.length;
      return;
    }
    this.#lastWrite = new Promise((resolve) => {
      stream.write(lines.join(''), (error) => {
        if (error) this.droppedLines += lines.length;
        resolve();
      });
    });
  }

  #release(): void {
    if (this.#stream) this.#destination.close(this.#stream);
    this.#stream = undefined;
  }

  #reopen(): Writable | undefined {
    if (performance.now() - this.#failedAt < LOG_REOPEN_MS) return undefined;
    const fail = () => {
      this.#stream = undefined;
      this.#failedAt = performance.now();
    };
    try {
      const stream = this.#destination.open();
      // Standard output is the same stream each time, so its listeners would pile up.
      stream.removeAllListeners('error');
      stream.on('error', () => {
        if (stream === this.#stream) fail();
      });
      this.#stream = stream;
    } catch {
      fail();
    }
    return this.#stream;
  }
}
