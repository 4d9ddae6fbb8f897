// What the proxy holds at rest. Linux only, as it reads /proc.
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { globalAgent } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from '../../src/demo/sandbox/client.ts';
import type { Health } from '../../src/shared/contracts/health.ts';
import { MiB } from '../../src/shared/limits.ts';
import { memoryOf, type RunningProxy, waitFor } from '../lib/programs.ts';

/** Memory is in MiB. */
export type Resources = Record<'heap' | 'rss' | 'descriptors', number>;

/** These are not leaks: the optimising compiler's code, pages that malloc and V8 keep, and a renewal's connection. */
const ALLOWED_GROWTH: Resources = { heap: 2, rss: 20, descriptors: 3 };

/** The proxy has to be started with this code, `--expose-gc` and an IPC channel. */
export const REPORT_MEMORY = `
  if (require('node:worker_threads').isMainThread)
    process.on('SIGUSR2', () => {
      gc();
      setTimeout(() => {
        gc();
        process.send(process.memoryUsage());
      }, 200);
    });`;

export async function measure({ child, ops }: RunningProxy): Promise<Resources> {
  await waitFor('transfers to end', async () => {
    const health = (await json(await open(`${ops}/health`))) as Health;
    return health.activeTransfers === 0;
  });
  globalAgent.destroy();
  const descriptors = await fewestDescriptors(child.pid);
  child.kill('SIGUSR2');
  const [{ heapUsed }] = await once(child, 'message');
  return { heap: tenths(heapUsed / MiB), rss: tenths(memoryOf(child.pid, 'VmRSS')), descriptors };
}

/** The names of those that have grown by more than is allowed. After a short warm-up, malloc's pages still climb. */
export function leaks(before: Resources, after: Resources, warmUp: 'full' | 'short'): string[] {
  const allowed = warmUp === 'full' ? ALLOWED_GROWTH : { ...ALLOWED_GROWTH, rss: 2 * ALLOWED_GROWTH.rss };
  const names = Object.keys(allowed) as (keyof Resources)[];
  return names.filter((name) => after[name] - before[name] > allowed[name]);
}

/** Renewals keep opening connections, so this looks for two seconds. */
async function fewestDescriptors(pid: number | undefined): Promise<number> {
  let fewest = Number.POSITIVE_INFINITY;
  for (let sample = 0; sample < 200; sample++) {
    fewest = Math.min(fewest, readdirSync(`/proc/${pid}/fd`).length);
    await sleep(10);
  }
  return fewest;
}

const tenths = (value: number) => Number(value.toFixed(1));
