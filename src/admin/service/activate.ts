import type { Health } from '../../shared/contracts/health.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { LaunchdJob } from './launchd/launchctl.ts';
import { findService } from './launchd/service.ts';

/** One of the two fields is set. */
export interface Activation {
  /** After a restart, the job's name in launchd. */
  target?: string;
  /** After a reload, the health from just before it. */
  beforeReload?: Health;
}

/** Tells the service to use the files on disk. If its process has ended meanwhile, a reload becomes a restart. */
export async function activate(layout: Layout, action: 'reload' | 'restart', drainMs: number): Promise<Activation> {
  const job = new LaunchdJob(layout);
  const running = action === 'reload' ? await findService(layout) : undefined;
  if (!running) return { target: await job.restart(drainMs) };
  await job.hangUp();
  return { beforeReload: running.health };
}
