// A restart or a stop waits until no pull or push is under way.
import { setTimeout as sleep } from 'node:timers/promises';
import { MINUTE } from '../../shared/limits.ts';
import { readText } from '../../shared/os/files.ts';
import type { Address } from '../../shared/settings/values.ts';
import { readHealthAt } from '../health-client.ts';
import { stopTimeoutMs } from './launchd/plist.ts';
import { isOldestVersion, watchByteCount } from './legacy.ts';
import type { ChangeOptions, Reporter } from './options.ts';
import type { Action } from './plan/plan.ts';
import type { CurrentState } from './state.ts';

const QUIET_WAIT_MS = 30 * MINUTE;
const QUIET_POLL_MS = 250;

/** Also announces the action. Returns a function that says how long a drain may still take. */
export async function awaitQuietMoment(
  { layout, service }: CurrentState,
  action: Action,
  options: ChangeOptions,
): Promise<() => number> {
  const { now, maxWaitMs = Number.POSITIVE_INFINITY, say, warn, onBusy } = options;
  const endAt = performance.now() + maxWaitMs;
  const drainMs = stopTimeoutMs(readText(layout.plist));
  if (service && (action === 'restart' || action === 'stop')) {
    // The drain gets its usual time out of `maxWaitMs`, but no more than half.
    const quietMs = Math.min(QUIET_WAIT_MS, maxWaitMs - Math.min(drainMs, maxWaitMs / 2));
    const mayGoOn = now || (await untilQuiet(service.ops, quietMs, onBusy));
    if (!mayGoOn) warn('a pull or push is still under way; going on all the same');
    say(action === 'restart' ? 'Restarting the service.' : 'Stopping the service.');
  }
  if (action === 'reload') say('Applying that without a restart.');
  return () => Math.max(0, Math.min(drainMs, endAt - performance.now()));
}

/** Resolves with false if the time ran out. */
export async function untilQuiet(ops: Address, limitMs: number, onBusy: Reporter['onBusy']): Promise<boolean> {
  const startedAt = performance.now();
  const hasMovedData = watchByteCount(ops);
  for (let waitedMs = 0; waitedMs < limitMs; waitedMs = performance.now() - startedAt) {
    // One missed answer must not end the wait.
    const health = await readHealthAt(ops, { tries: 2 }).catch(() => undefined);
    if (!health) return true;
    const isUnderWay = isOldestVersion(health) ? await hasMovedData(health) : health.underWay;
    if (!isUnderWay) return true;
    onBusy(health, waitedMs, limitMs);
    await sleep(QUIET_POLL_MS);
  }
  return false;
}
