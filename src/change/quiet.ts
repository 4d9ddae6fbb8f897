import { setTimeout as sleep } from 'node:timers/promises';
import type { Address } from '../config/values.ts';
import { LIMITS } from '../limits.ts';
import type { Health } from '../ops/health.ts';
import { askOps, readHealth } from '../ops/health-client.ts';
import { isOldRelease } from './readiness.ts';

/** Waits until no pull or push is under way. Resolves with false if the time ran out. */
export async function untilQuiet(
  ops: Address,
  limitMs: number,
  onBusy: (health: Health, waitedMs: number, limitMs: number) => void,
): Promise<boolean> {
  const startedAt = performance.now();
  const wasUnderWay = watchOldRelease(ops);
  for (let waitedMs = 0; waitedMs < limitMs; waitedMs = performance.now() - startedAt) {
    // One answer that is missed must not end the wait.
    const health = await readHealth(ops).catch(() => readHealth(ops).catch(() => undefined));
    if (!health || !(isOldRelease(health) ? await wasUnderWay(health) : health.underWay)) return true;
    onBusy(health, waitedMs, limitMs);
    await sleep(LIMITS.quietPollMs);
  }
  return false;
}

/** Goes by the count of bytes. What was counted before the first look may have moved just then. */
function watchOldRelease(ops: Address): (health: Health) => Promise<boolean> {
  let [bytes, movedAt] = [0, Number.NEGATIVE_INFINITY];
  return async ({ transfers }) => {
    const metrics = await askOps(ops, '/metrics').catch(() => '');
    const counts = [...metrics.matchAll(/^anka_proxy_bytes_total\{.*listener="registry".*\} (\S+)$/gm)];
    const total = counts.reduce((sum, [, count]) => sum + Number(count), 0);
    const isLarge = transfers.some(
      (each) => each.listener === 'registry' && Math.max(each.bytes, each.totalBytes ?? 0) >= LIMITS.largeBodyBytes,
    );
    if (isLarge || total - bytes >= LIMITS.largeBodyBytes) [bytes, movedAt] = [total, performance.now()];
    return performance.now() - movedAt < LIMITS.underWayMs;
  };
}
