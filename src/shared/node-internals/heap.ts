// V8's flags are not public API. If they change, the proxy uses more memory or more CPU time.
import { PerformanceObserver } from 'node:perf_hooks';
import { getHeapSpaceStatistics, setFlagsFromString } from 'node:v8';
import { MiB, SECOND } from '../limits.ts';

/** The most for the young generation, both halves together. With less, requests spend their time on collections; with more, they get no faster. */
const YOUNG_BYTES = 16 * MiB;

/** It grows to that only past this many collections a second, which takes thousands of requests. */
const BUSY_COLLECTIONS = 50;

const FLAGS = [
  '--heap-growing-percent=30',
  // V8 takes the objects of a busy request for long-lived ones, and then every request survives until a full collection.
  '--no-allocation-site-pretenuring',
  // This compiler keeps about 25 MiB.
  '--no-maglev',
  '--no-parallel-scavenge',
];

/**
 * V8 still waits for the compiler that is turned off, and so would leave a request's code unoptimised for tens of
 * thousands of requests. This is set after the start, whose code is not worth compiling. Node 20 lacks the first flag.
 */
const OPTIMISE_SOONER = '--invocation-count-for-turbofan=400 --minimum-invocations-after-ic-update=100';

/** Left alone, V8 trades up to 150 MiB for fewer collections. Bodies are not in its heap, so they gain nothing by that. */
export function keepHeapSmall(): void {
  for (const flag of FLAGS) setFlagsFromString(flag);
  if (!process.version.startsWith('v20.')) setTimeout(setFlagsFromString, SECOND, OPTIMISE_SOONER).unref();
  // The young generation's size can be set only on the command line, but its growth can be stopped at any time.
  const allowGrowth = (isAllowed: boolean) => setFlagsFromString(`--semi-space-growth-factor=${isAllowed ? 2 : 1}`);
  let mayGrow = false;
  allowGrowth(mayGrow);
  // The start times of the latest collections, the oldest first.
  let collections: number[] = [];
  new PerformanceObserver((list) => {
    collections = [...collections, ...list.getEntries().map(({ startTime }) => startTime)].slice(-BUSY_COLLECTIONS - 1);
    const [oldest = 0] = collections;
    const isBusy = collections.length > BUSY_COLLECTIONS && performance.now() - oldest < 1000;
    const shouldGrow = isBusy && youngBytes() < 0.75 * YOUNG_BYTES;
    if (shouldGrow !== mayGrow) allowGrowth(shouldGrow);
    mayGrow = shouldGrow;
  }).observe({ type: 'gc' });
}

const youngBytes = () => getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space')?.space_size ?? 0;
