// The service as its health shows it: whether it is busy, and whether a change has taken.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Address } from '../config/values.ts';
import { messageOf } from '../failure.ts';
import { BEING_TRIED, type Health, isServing, type UpstreamHealth } from '../ops/health.ts';
import { askOps, readHealth } from '../ops/health-client.ts';
import { LARGE_BODY_BYTES, UNDER_WAY_MS } from '../routing/activity.ts';

export const LONGEST_WAIT_MS = 30 * 60_000;
const POLL_MS = { quiet: 250, confirm: 50 };

/** Version 0.1 reloads only credentials, and says neither when it has nor whether a pull is under way. */
export const isOldRelease = (health: Health): boolean => health.reloads === undefined;

export const nameOf = ({ service, url }: Pick<UpstreamHealth, 'service' | 'url'>): string => `${service} ${url}`;

/** Resolves with false if the time ran out. */
export async function untilQuiet(ops: Address, onBusy: (health: Health, waitedMs: number) => void): Promise<boolean> {
  const startedAt = performance.now();
  const wasUnderWay = oldReleaseWatch(ops);
  for (let waitedMs = 0; waitedMs < LONGEST_WAIT_MS; waitedMs = performance.now() - startedAt) {
    // One answer that is missed must not end the wait.
    const health = await readHealth(ops).catch(() => readHealth(ops).catch(() => undefined));
    if (!health || !(isOldRelease(health) ? await wasUnderWay(health) : health.underWay)) return true;
    onBusy(health, waitedMs);
    await sleep(POLL_MS.quiet);
  }
  return false;
}

/** Goes by the count of bytes. What was counted before the first look may have moved just then. */
function oldReleaseWatch(ops: Address): (health: Health) => Promise<boolean> {
  let [bytes, movedAt] = [0, Number.NEGATIVE_INFINITY];
  return async ({ transfers }) => {
    const metrics = await askOps(ops, '/metrics').catch(() => '');
    const counts = [...metrics.matchAll(/^anka_proxy_bytes_total\{.*listener="registry".*\} (\S+)$/gm)];
    const total = counts.reduce((sum, [, count]) => sum + Number(count), 0);
    const isLarge = transfers.some(
      (each) => each.listener === 'registry' && Math.max(each.bytes, each.totalBytes ?? 0) >= LARGE_BODY_BYTES,
    );
    if (isLarge || total - bytes >= LARGE_BODY_BYTES) [bytes, movedAt] = [total, performance.now()];
    return performance.now() - movedAt < UNDER_WAY_MS;
  };
}

/** Why health does not show the change yet. With `isFinal`, it never will. */
export type Doubt = (health: Health) => { why: string; isFinal?: boolean } | undefined;

/** Rejects with the reason if the doubt has not gone in time. */
export async function confirm(ops: Address, doubt: Doubt, waitMs: number, signal?: AbortSignal): Promise<Health> {
  for (const deadline = performance.now() + waitMs; ; await sleep(POLL_MS.confirm)) {
    const health = await readHealth(ops).catch((error: Error) => error);
    const found = health instanceof Error ? { why: messageOf(health), isFinal: false } : doubt(health);
    if (!found) return health as Health;
    signal?.throwIfAborted();
    if (found.isFinal || performance.now() > deadline) throw new Error(found.why);
  }
}

/** `servers` must serve, on the new credentials. Without any, the service as a whole must, if `mustBeReady`. */
export function unlessServing(servers: string[], mustBeReady: boolean): Doubt {
  return ({ upstreams, reason }) => {
    const late = upstreams.find(
      (each) => servers.includes(nameOf(each)) && (!isServing(each) || each.pendingCredentials),
    );
    if (late) return { why: `${nameOf(late)}: ${late.pendingCredentials ?? late.lastError ?? 'no session yet'}` };
    return mustBeReady && reason ? { why: `the service is not ready: ${reason}` } : undefined;
  };
}

export function unlessReloaded(before: Health, next: Doubt): Doubt {
  return (health) => {
    if (health.pid === before.pid && health.reloads === before.reloads) return { why: 'the service has not reloaded' };
    return health.reloadError ? { why: health.reloadError, isFinal: true } : next(health);
  };
}

/** A proxy that someone runs by hand would answer too, while the service fails on its ports. */
export function unlessStartedSince(startedAt: number, next: Doubt): Doubt {
  return (health) =>
    health.uptimeSeconds * 1000 > performance.now() - startedAt + 2000
      ? { why: `another proxy (pid ${health.pid}) has its ports` }
      : next(health);
}

export const unlessSettled: Doubt = ({ upstreams }) =>
  upstreams.some(({ pendingCredentials, state }) => pendingCredentials === BEING_TRIED || state === 'starting')
    ? { why: 'the new settings are still being tried' }
    : undefined;
