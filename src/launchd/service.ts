// "The service" is the process that launchd names, and not whoever answers on its ports.
import { type Layout, readNotice } from '../config/layout.ts';
import { SettingsReader } from '../config/sources.ts';
import { type Address, listenAddress } from '../config/values.ts';
import type { Health } from '../ops/health.ts';
import { readHealth } from '../ops/health-client.ts';
import { type JobState, LaunchdJob, NoLaunchd } from './launchctl.ts';

export interface RunningService {
  ops: Address;
  health: Health;
}

/** The notice has the address that it was started on, and the settings file perhaps a later one. */
export async function findService(layout: Layout): Promise<RunningService | undefined> {
  const { opsListen, formerOpsListen } = readNotice(layout);
  const stated = new SettingsReader({ env: {}, file: layout.settings }).get('ANKA_PROXY_OPS_LISTEN');
  for (const ops of [...[opsListen, formerOpsListen].flatMap((text) => (text ? listenAddress(text) : [])), stated]) {
    const health = await readHealth(ops).catch(() => undefined);
    if (health && !(await whyNotTheService(layout, health))) return { ops, health };
  }
  return undefined;
}

/** As "problem; remedy". Where launchd cannot be asked, or names no process in a form that we know, nothing is claimed. */
export async function whyNotTheService(layout: Layout, { pid }: Health): Promise<string | undefined> {
  let job: JobState | undefined;
  try {
    job = await new LaunchdJob(layout).inspect();
  } catch (error) {
    if (error instanceof NoLaunchd) return undefined;
    throw error;
  }
  if (job && (job.pid ? job.pid === pid : (job.state ?? 'running') === 'running')) return undefined;
  return `another proxy (pid ${Number(pid)}) has the ports, so the service cannot start; stop that program`;
}
