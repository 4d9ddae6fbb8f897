// The ways in which `serve` is told to stop.
import { write } from 'node:fs';
import { SECOND } from '../shared/limits.ts';

/** A terminal may send SIGHUP a moment before it closes. */
const HANG_UP_MS = SECOND;

export interface StopRequests {
  /** Let running transfers finish, and then stop. */
  drain: Promise<unknown>;
  /** Stop without waiting for them. */
  now: Promise<unknown>;
}

/** From this call on, no SIGTERM, SIGINT or SIGHUP ends the process by itself. */
export function listenForSignals(): StopRequests {
  process.on('SIGHUP', () => {});
  const first = nextStopSignal();
  return { drain: Promise.race([first, terminalClosed()]), now: first.then(nextStopSignal) };
}

const nextStopSignal = () => new Promise((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));

/**
 * SIGHUP asks for a reload, but is also sent when the terminal closes. On macOS it still looks like a terminal then, and
 * only a write tells.
 */
function terminalClosed(): Promise<void> {
  return new Promise((resolve) => {
    if (!process.stdout.isTTY) return;
    // After Ctrl-S, each write holds one of the four threads that also read files and look up names.
    let isWriting = false;
    function check(): void {
      if (isWriting) return;
      isWriting = true;
      write(process.stdout.fd, '\r', (error) => {
        isWriting = false;
        if (error && error.code !== 'EAGAIN') resolve();
      });
    }
    process.on('SIGHUP', () => {
      check();
      setTimeout(check, HANG_UP_MS);
    });
  });
}
