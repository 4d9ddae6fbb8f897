// Standard output as a destination for the log. `process.stdout` would hold up the event loop, unless it is a pipe.
import { spawn } from 'node:child_process';
import { createWriteStream, fstatSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { isatty } from 'node:tty';
import { spawnConfined } from '../../shared/os/rights.ts';
import type { Destination } from './log-sink.ts';

export const STANDARD_OUTPUT = 1;

export const standardOutput: Destination = {
  open() {
    if (isatty(STANDARD_OUTPUT)) return pipeToTerminal();
    const isFile = fstatSync(STANDARD_OUTPUT).isFile();
    return isFile ? createWriteStream('', { fd: STANDARD_OUTPUT, autoClose: false }) : process.stdout;
  },
  close(stream) {
    if (stream !== process.stdout) stream.end();
  },
  isStale: () => false,
};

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
