// What the service's health says about a change: whether it needs a restart, and whether it has taken.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Layout } from '../config/layout.ts';
import { LISTEN_SETTING, listenersOf } from '../config/settings.ts';
import type { Address } from '../config/values.ts';
import { messageOf } from '../failure.ts';
import { ENTRY_FILE } from '../launchd/plist.ts';
import { whyNotTheService } from '../launchd/service.ts';
import { LIMITS } from '../limits.ts';
import { localUrl } from '../net/addresses.ts';
import { BEING_TRIED, type Health, isServing, type UpstreamHealth } from '../ops/health.ts';
import { readHealth } from '../ops/health-client.ts';
import { entryAt, holds } from '../system/files.ts';
import { bridgeFolder } from './bridge.ts';
import type { Plan } from './plan.ts';

/** Version 0.1 reloads only credentials, and says neither when it has nor whether a pull is under way. */
export const isOldRelease = (health: Health): boolean => health.reloads === undefined;

export const nameOf = ({ service, url }: Pick<UpstreamHealth, 'service' | 'url'>): string => `${service} ${url}`;

export function wasChangedSince(path: string, secondsAgo: number): boolean {
  return (entryAt(path)?.ctimeMs ?? 0) > Date.now() - secondsAgo * 1000;
}

/** This also catches up on a restart that an interrupted command has left out. */
export function needsRestart(plan: Plan, health: Health): boolean {
  const { layout, settings, installed, isInstall, plist = '' } = plan;
  const isNewer = (path: string) => wasChangedSince(path, health.uptimeSeconds);
  const isOtherJob =
    isInstall && (!holds(layout.plist, plist) || [layout.plist, join(layout.program, ENTRY_FILE)].some(isNewer));
  // Health gives 127.0.0.1 for a listener on all addresses too.
  const isElsewhere = listenersOf(settings).some(
    ([name, address]) =>
      health.listeners[name] &&
      (health.listeners[name] !== localUrl(address) || installed.get(LISTEN_SETTING[name]).host !== address.host),
  );
  const isOtherProgram = plan.program || isNewer(layout.program) || isOldRelease(health);
  const isOtherAccount = plan.handedOver || entryAt(bridgeFolder(layout));
  return Boolean(isOtherProgram || isOtherAccount || isOtherJob || isElsewhere);
}

/** Says why health does not show the change yet, and throws if it never will. */
export type ReadinessCheck = (health: Health) => string | undefined;

interface Wait {
  layout: Layout;
  ops: Address;
  waitMs: number;
  signal?: AbortSignal;
}

/** Rejects with the reason unless the service itself passes every check in time. */
export async function awaitHealth({ layout, ops, waitMs, signal }: Wait, ...checks: ReadinessCheck[]): Promise<Health> {
  const whyNotYet = async (health: Health) =>
    (await whyNotTheService(layout, health)) ??
    checks.reduce<string | undefined>((why, check) => why ?? check(health), undefined);
  for (const deadline = performance.now() + waitMs; ; await sleep(LIMITS.pollMs)) {
    const health = await readHealth(ops).catch(messageOf);
    const why = typeof health === 'string' ? health : await whyNotYet(health);
    if (!why) return health as Health;
    signal?.throwIfAborted();
    if (performance.now() > deadline) throw new Error(why);
  }
}

/** These upstreams have to serve, on the new credentials. */
export function serves(names: string[], mustBeReady: boolean): ReadinessCheck {
  return ({ upstreams, reason }) => {
    const late = upstreams.find(
      (each) => names.includes(nameOf(each)) && (!isServing(each) || each.pendingCredentials),
    );
    if (late) return `${nameOf(late)}: ${late.pendingCredentials ?? late.lastError ?? 'no session yet'}`;
    return mustBeReady && reason ? `the service is not ready: ${reason}` : undefined;
  };
}

export function hasReloaded(before: Health): ReadinessCheck {
  return ({ pid, reloads, reloadError }) => {
    if (pid === before.pid && reloads === before.reloads) return 'the service has not reloaded';
    if (reloadError) throw new Error(reloadError);
    return undefined;
  };
}

export const isSettled: ReadinessCheck = ({ upstreams }) =>
  upstreams.some(({ pendingCredentials, state }) => pendingCredentials === BEING_TRIED || state === 'starting')
    ? 'the new settings are still being tried'
    : undefined;
