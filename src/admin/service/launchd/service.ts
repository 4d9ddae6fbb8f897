// "The service" is the process that launchd names, and not whoever answers on its ports.

import type { Health } from '../../../shared/contracts/health.ts';
import { digestSettingsFile, readDigestKey } from '../../../shared/installation/in-force.ts';
import type { Layout } from '../../../shared/installation/layout.ts';
import { Problem } from '../../../shared/problem.ts';
import { SettingsReader } from '../../../shared/settings/sources.ts';
import type { Address } from '../../../shared/settings/values.ts';
import { readHealthAt } from '../../health-client.ts';
import { opsAddressesOfService } from '../../ops-address.ts';
import { type JobState, LaunchdJob, NoLaunchd } from './launchctl.ts';

export interface RunningService {
  ops: Address;
  health: Health;
}

export const RELOAD_DUE = new Problem(
  'reload-due',
  'the settings file has been edited, and the service still runs the settings from before',
  'a reload is due: run `anka-auth-proxy reload`, or `restart`, which tries the settings first',
);

export async function findService(layout: Layout, { tries = 1 } = {}): Promise<RunningService | undefined> {
  for (const ops of opsAddressesOfService(layout)) {
    const health = await readHealthAt(ops, { tries }).catch(() => undefined);
    if (health && !(await findImpostor(layout, health))) return { ops, health };
  }
  return undefined;
}

/** Undefined if this health is the service's. It is also undefined where launchd cannot tell. */
export async function findImpostor(layout: Layout, { pid }: Health): Promise<Problem | undefined> {
  let job: JobState | undefined;
  try {
    job = await new LaunchdJob(layout).inspect();
  } catch (error) {
    if (error instanceof NoLaunchd) return undefined;
    throw error;
  }
  if (job && mayBeProcessOf(job, pid)) return undefined;
  const problem = `another proxy (pid ${Number(pid)}) has the ports, so the service cannot start`;
  return new Problem('impostor', problem, 'stop that program');
}

/** Apple does not promise the fields that launchd prints, so one that is missing proves nothing. */
function mayBeProcessOf(job: JobState, pid: number): boolean {
  if (job.pid) return job.pid === pid;
  return job.state === undefined || job.state === 'running';
}

/** Completes "the service ...". Undefined while it runs, and before its first start. */
export function howItEnded(job: JobState | undefined): string | undefined {
  if (!job || job.pid) return undefined;
  if (job.lastSignal) return `was ended by a signal (${job.lastSignal})`;
  // Before the first exit, launchd prints words in place of a number.
  return /^\d/.test(job.lastExit ?? '') ? `exited with code ${job.lastExit}` : undefined;
}

/** It is `unknown` if the service cannot say what it has in force, or if this account cannot read the file. */
export function compareWithSettingsFile(layout: Layout, { inForce }: Health): 'in force' | 'edited' | 'unknown' {
  const key = readDigestKey(layout);
  const { settingsFile } = new SettingsReader({ env: {}, file: layout.settings });
  if (!key || !settingsFile || !inForce?.settings) return 'unknown';
  return inForce.settings === digestSettingsFile(key, settingsFile.bytes) ? 'in force' : 'edited';
}
