import { setTimeout as sleep } from 'node:timers/promises';
import { BEING_TRIED, type Health, servesWithLoginInForce, subjectOf } from '../../shared/contracts/health.ts';
import { messageOf } from '../../shared/failure.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { LIMITS } from '../../shared/limits.ts';
import { readHealth } from '../health-client.ts';
import { opsAddressesOfService } from '../ops-address.ts';
import { LaunchdJob } from './launchd/launchctl.ts';
import { compareWithSettingsFile, findImpostor, howItEnded } from './launchd/service.ts';

/** Returns undefined if health shows what is awaited, and otherwise why not yet. It throws if waiting cannot help. */
type HealthCheck = (health: Health) => string | undefined;

export interface Wait {
  layout: Layout;
  waitMs: number;
  /** Give up as soon as launchd says that the process has ended. */
  endsWithProcess?: boolean;
  signal?: AbortSignal;
}

type Look = { health: Health } | { whyNotYet: string };

/** Rejects with the reason unless the service itself passes every check in time. */
export async function awaitHealth(wait: Wait, ...checks: HealthCheck[]): Promise<Health> {
  const deadline = performance.now() + wait.waitMs;
  while (true) {
    const seen = await look(wait, checks);
    if ('health' in seen) return seen.health;
    wait.signal?.throwIfAborted();
    if (performance.now() > deadline) throw new Error(seen.whyNotYet);
    await sleep(LIMITS.pollMs);
  }
}

async function look({ layout, endsWithProcess }: Wait, checks: HealthCheck[]): Promise<Look> {
  let health: Health;
  try {
    health = await readHealth(...opsAddressesOfService(layout));
  } catch (error) {
    const ending = endsWithProcess && howItEnded(await new LaunchdJob(layout).inspect());
    if (ending) throw new Error(`the service ${ending} as it started`);
    return { whyNotYet: messageOf(error) };
  }
  const impostor = await findImpostor(layout, health);
  if (impostor) return { whyNotYet: impostor.message };
  for (const check of checks) {
    const whyNotYet = check(health);
    if (whyNotYet) return { whyNotYet };
  }
  return { health };
}

/** A new process has read the files as it started, but one that was sent SIGHUP has to finish its reload. */
export function hasReloaded(layout: Layout, beforeReload?: Health): HealthCheck {
  return (health) => {
    if (health.pid !== beforeReload?.pid) return undefined;
    const notYet = 'the service has not reloaded';
    if (health.reloads === beforeReload.reloads) return notYet;
    if (health.reloadError) throw new Error(health.reloadError);
    // A key file that has changed counts as a reload too, but leaves the settings as they were.
    const hasSameSettings = health.inForce?.settings === beforeReload.inForce?.settings;
    return hasSameSettings && compareWithSettingsFile(layout, health) === 'edited' ? notYet : undefined;
  };
}

export function allServe(names: string[], beforeReload?: Health): HealthCheck {
  return ({ upstreams, inForce }) => {
    for (const name of names) {
      const upstream = upstreams.find((each) => subjectOf(each) === name);
      if (!upstream) return `the service does not use the ${name}`;
      if (!servesWithLoginInForce(upstream))
        return `${name}: ${upstream.pendingCredentials ?? upstream.lastError ?? 'no session yet'}`;
      // A service whose new key command fails goes on with the key from before.
      const isLoginNew = inForce?.logins?.[upstream.service] !== beforeReload?.inForce?.logins?.[upstream.service];
      if (isLoginNew && upstream.keyCommandError) return `${name}: ${upstream.keyCommandError}`;
    }
    return undefined;
  };
}

export const isReady: HealthCheck = ({ reason }) => reason ?? undefined;

/** Each upstream has been tried with the new settings, whether or not that has worked. */
export const isSettled: HealthCheck = ({ upstreams }) =>
  upstreams.some(({ pendingCredentials, state }) => pendingCredentials === BEING_TRIED || state === 'starting')
    ? 'the new settings are still being tried'
    : undefined;
