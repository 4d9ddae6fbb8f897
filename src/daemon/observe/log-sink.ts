// Takes lines to the log without ever making traffic wait. pino's own destination cannot: it keeps the process from
// exiting while the disk or the pipe is full.
import { spawn } from 'node:child_process';
import { createWriteStream, fstatSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS, MiB } from '../../shared/limits.ts';
import { spawnConfined } from '../../shared/os/rights.ts';

/** Each write wakes another thread, and costs about as much as a request. */
const BATCH_MS = 50;

const MAX_BACKLOG_BYTES = 4 * MiB;

/** Is called again whenever its stream has failed. May throw. */
export type OpenStream = () => Writable;

/** Writes lines in batches. Those that cannot be written are dropped and counted. */
export class LogSink {
  droppedLines = 0;
  #open: OpenStream;
  #stream?: Writable;
  #lines: string[] = [];
  #lastWrite?: Promise<void>;

  constructor(open: OpenStream) {
    this.#open = open;
  }

  write(line: string): void {
    if (this.#lines.length === 0) setTimeout(() => this.#send(), BATCH_MS);
    this.#lines.push(line);
  }

  moveTo(open: OpenStream): void {
    this.#send();
    if (this.#stream !== process.stdout) this.#stream?.end();
    this.#stream = undefined;
    this.#open = open;
  }

  /** Resolves when everything is written, or when that takes too long. */
  async flush(): Promise<void> {
    this.#send();
    await Promise.race([this.#lastWrite, sleep(LIMITS.logFlushMs, undefined, { ref: false })]);
  }

  #send(): void {
    const lines = this.#lines.splice(0);
    if (lines.length === 0) return;
    const drop = () => {
      this.droppedLines += lines.length;
    };
    if ((this.#stream?.writableLength ?? 0) > MAX_BACKLOG_BYTES) drop();
    else this.#lastWrite = this.#writeBatch(lines.join('')).catch(drop);
  }

  #writeBatch(batch: string): Promise<void> {
    return new Promise((resolve, reject) => {
      // The write's callback hears of an error too.
      if (!this.#stream?.writable) this.#stream = this.#open().once('error', () => {});
      this.#stream.write(batch, (error) => (error ? reject(error) : resolve()));
    });
  }
}

/** `process.stdout` would hold up the event loop, unless it is a pipe. */
export function standardOutput(): Writable {
  const { fd, isTTY } = process.stdout;
  if (isTTY) return pipeToTerminal();
  return fstatSync(fd).isFile() ? createWriteStream('', { fd, autoClose: false }) : process.stdout;
}

/**
 * After Ctrl-S, a write to a terminal waits without limit. Even in another thread it would keep the process from
 * exiting, so `cat` does the waiting. It is detached to outlive Ctrl-C, and ends with its input.
 */
function pipeToTerminal(): Writable {
  const cat = spawnConfined((identity) =>
    spawn('/bin/cat', { env: {}, cwd: '/', detached: true, stdio: ['pipe', 'inherit', 'ignore'], ...identity }),
  );
  cat.on('error', (error) => cat.stdin?.destroy(error));
  cat.unref();
  return cat.stdin;
}
