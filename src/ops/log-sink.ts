import { closeSync, mkdirSync, openSync, statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { createStream } from 'rotating-file-stream';
import { codeOf } from '../failure.ts';
import { MiB } from '../limits.ts';

export const ROTATION = { megabytes: 10, oldFiles: 4 };

const BATCH_MS = 10;
const MAX_BACKLOG_BYTES = 4 * MiB;
const REOPEN_MS = 1000;
const FLUSH_MS = 1000;

/** Where log lines go. When they cannot, they are dropped and counted: traffic never waits for the log. */
export class LogSink {
  droppedLines = 0;
  readonly #open: () => Writable;
  #stream?: Writable;
  #failedAt = Number.NEGATIVE_INFINITY;
  #lines: string[] = [];
  #lastWrite: Promise<void> = Promise.resolve();

  constructor(open: () => Writable) {
    this.#open = open;
  }

  write(line: string): void {
    if (this.#lines.push(line) === 1) setTimeout(() => this.#send(), BATCH_MS);
  }

  /** Resolves when everything is written, or when that takes too long. */
  async flush(): Promise<void> {
    this.#send();
    await Promise.race([this.#lastWrite, sleep(FLUSH_MS, undefined, { ref: false })]);
  }

  async close(): Promise<void> {
    await this.flush();
    this.#stream?.destroy();
  }

  #send(): void {
    const lines = this.#lines.splice(0);
    if (lines.length === 0) return;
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

  #reopen(): Writable | undefined {
    if (performance.now() - this.#failedAt < REOPEN_MS) return undefined;
    const stream = this.#open();
    this.#stream = stream;
    // Standard output is the same stream each time.
    stream.removeAllListeners('error').on('error', () => {
      this.#stream = undefined;
      this.#failedAt = performance.now();
    });
    return stream;
  }
}

/** The live file keeps its name, so `tail -F` follows it; older ones are `.1` and up. Throws if the path is unusable. */
export function fileSink(path: string, { megabytes, oldFiles } = ROTATION): LogSink {
  try {
    mkdirSync(dirname(path), { recursive: true });
    closeSync(openSync(path, 'a', 0o644));
    if (!statSync(path).isFile()) throw Object.assign(new Error(), { code: 'not a regular file' });
  } catch (error) {
    // A full disk may have room again later.
    if (codeOf(error) !== 'ENOSPC' && codeOf(error) !== 'EDQUOT') {
      throw new Error(
        `${path} cannot be written (${codeOf(error)}); choose another file, or unset it for standard output`,
      );
    }
  }
  const name = (index: number | Date) => basename(path) + (index ? `.${index}` : '');
  return new LogSink(() =>
    createStream(name, { path: dirname(path), size: `${megabytes}M`, rotate: oldFiles, mode: 0o644 }),
  );
}
