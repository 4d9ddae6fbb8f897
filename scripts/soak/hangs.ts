// Notices a request that never ends, and a proxy that has frozen or died.
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from '../../src/demo/sandbox/client.ts';
import { messageOf } from '../../src/shared/failure.ts';
import type { RunningProxy } from '../lib/programs.ts';

/** Less than the proxy's own watchdog waits, so that a freeze is reported as one. */
const FROZEN_MS = 10_000;
const PULSE_MS = 250;

export class Hang extends Error {}

export function within<T>(ms: number, what: string, work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Hang(`no end after ${ms / 1000} s: ${what}`)), ms).unref();
    work.finally(() => clearTimeout(timer)).then(resolve, reject);
  });
}

/** Keeps asking for /livez, and rejects when there is no answer. It never resolves. */
export async function watchPulse({ ops }: RunningProxy): Promise<never> {
  for (;;) {
    try {
      const reply = await within(FROZEN_MS, 'GET /livez', open(`${ops}/livez`, { agent: false }));
      reply.resume();
    } catch (error) {
      throw new Error(`the proxy has ${error instanceof Hang ? 'frozen' : 'died'} (${messageOf(error)})`);
    }
    await sleep(PULSE_MS, undefined, { ref: false });
  }
}
