// launchd restarts a process that has ended, but not one that hangs. The watchdog turns the second into the first.
import { Worker } from 'node:worker_threads';
import { LIMITS } from '../../shared/limits.ts';
import { collectGarbage } from '../../shared/node-internals/collect-garbage.ts';
import { formatDuration } from '../../shared/units.ts';
import type { Logger } from './log.ts';

/** The number of ticks in `LIMITS.stuckMs`. */
const TICKS = 30;

interface Orders {
  /** Holds the number of ticks since the event loop last turned. */
  missedTicks: Int32Array;
  mostTicks: number;
  tickMs: number;
  logFile: string | undefined;
  /** How long writing to the log may delay the end. */
  writeMs: number;
  message: string;
}

/**
 * A second thread counts its own ticks, and the event loop keeps setting the count back to zero. No clock is read.
 * While the Mac sleeps or the process is stopped, both threads stand still, so that time does not count.
 */
export class Watchdog {
  readonly #thread: Worker;

  /** Without a `logFile`, it writes to standard output. */
  constructor(log: Logger, logFile: string | undefined) {
    const orders: Orders = {
      missedTicks: new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT)),
      mostTicks: TICKS,
      tickMs: LIMITS.stuckMs / TICKS,
      logFile,
      writeMs: LIMITS.logFlushMs,
      message: `stuck: the event loop has not turned for ${formatDuration(LIMITS.stuckMs)}, so the process ends itself`,
    };
    setInterval(() => Atomics.store(orders.missedTicks, 0, 0), orders.tickMs).unref();

    // Starting a thread leaves 2 MiB of garbage, and this one allocates too little to cause a collection.
    const code = `(${watch})(require); (${collectGarbage})(require);`;
    // The thread is given its code as text, because a service that has given up root may be unable to read a file.
    this.#thread = new Worker(code, {
      eval: true,
      workerData: orders,
      // It needs neither the environment, which may hold a key, nor what Node was told to preload.
      env: {},
      execArgv: [],
      // Otherwise Node connects the thread's streams to the process's.
      stdout: true,
      stderr: true,
    });
    this.#thread.on('error', (error) => log.error(`the watchdog has ended (${error.message}); restart the service`));
    this.#thread.unref();
  }

  followLog(logFile: string | undefined): void {
    this.#thread.postMessage(logFile);
  }
}

/** Runs in the watchdog's thread, so it can use nothing else from this file. */
function watch(load: NodeJS.Require): void {
  const fs: typeof import('node:fs') = load('node:fs');
  const threads: typeof import('node:worker_threads') = load('node:worker_threads');
  const STANDARD_OUTPUT = 1;
  const orders: Orders = threads.workerData;
  let { logFile } = orders;
  threads.parentPort?.on('message', (movedTo) => {
    logFile = movedTo;
  });

  // `process.exit` would end only this thread, and any gentler signal needs the stuck one or dumps the key to disk.
  const kill = () => process.kill(process.pid, 'SIGKILL');

  const ticking = setInterval(() => {
    const missed = Atomics.add(orders.missedTicks, 0, 1);
    if (missed < orders.mostTicks) return;
    clearInterval(ticking);
    const line = JSON.stringify({ level: 'fatal', time: new Date().toISOString(), msg: orders.message });
    fs.appendFile(logFile ?? STANDARD_OUTPUT, `${line}\n`, { mode: 0o644 }, kill);
    // The log may be the very thing that hangs.
    setTimeout(kill, orders.writeMs);
  }, orders.tickMs);
}
