// A restart or a stop waits until no pull or push is under way.
import { setTimeout as sleep } from 'node:timers/promises';
import { MINUTE } from '../../shared/limits.ts';
import { readText } from '../../shared/os/files.ts';
import type { Address } from '../../shared/settings/values.ts';
import { readHealthAt } from '../health-client.ts';
import type { State } from './installed/state.ts';
import { stopTimeoutMs } from './launchd/plist.ts';
import type { Action } from './plan/plan.ts';
import type { Reporter } from './reporter.ts';

const QUIET_WAIT_MS = 30 * MINUTE;
const QUIET_POLL_MS = 250;

export interface QuietOptions {
  reporter: Reporter;
  /** Do not wait for a quiet moment. */
  now?: boolean;
  /** The longest that the wait for a quiet moment and the drain may take together. */
  maxWaitMs?: number;
}

/** Also announces the action. Returns a function that says how long a drain may still take. */
export async function awaitQuietMoment(
  { layout, service }: State,
  action: Action,
  { now, maxWaitMs = Number.POSITIVE_INFINITY, reporter }: QuietOptions,
): Promise<() => number> {
  const endAt = performance.now() + maxWaitMs;
  const drainMs = stopTimeoutMs(readText(layout.plist));
  if (service && (action === 'restart' || action === 'stop')) {
    // The drain gets its usual time out of `maxWaitMs`, but no more than half.
    const quietMs = Math.min(QUIET_WAIT_MS, maxWaitMs - Math.min(drainMs, maxWaitMs / 2));
    const mayGoOn = now || (await untilQuiet(service.ops, quietMs, reporter));
    if (!mayGoOn) reporter.warn('a pull or push is still under way; going on all the same');
    reporter.say(action === 'restart' ? 'Restarting the service.' : 'Stopping the service.');
  }
  if (action === 'reload') reporter.say('Applying that without a restart.');
  return () => Math.max(0, Math.min(drainMs, endAt - performance.now()));
}

/** Resolves with false if the time ran out. */
async function untilQuiet(ops: Address, limitMs: number, reporter: Reporter): Promise<boolean> {
  const startedAt = performance.now();
  for (let waitedMs = 0; waitedMs < limitMs; waitedMs = performance.now() - startedAt) {
    // One missed answer must not end the wait.
    const health = await readHealthAt(ops, { tries: 2 }).catch(() => undefined);
    if (!health?.underWay) return true;
    reporter.showWait(health, waitedMs, limitMs);
    await sleep(QUIET_POLL_MS);
  }
  return false;
}
