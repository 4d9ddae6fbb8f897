// What a command finds: the installed program, the job in launchd, and what the running service says.
import { digestJob } from '../../shared/installation/in-force.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { type JobState, LaunchdJob, NoLaunchd } from './launchd/launchctl.ts';
import { type InstalledProgram, readManifest } from './launchd/program.ts';
import { findService, type RunningService } from './launchd/service.ts';
import { programWithoutManifest, wasLeftUnloaded } from './legacy.ts';

export interface CurrentState {
  layout: Layout;
  /** False on a machine that is no Mac. */
  hasLaunchd: boolean;
  /** Set if the job is loaded. */
  job?: JobState;
  /** The job is unloaded on purpose, and not because a command was killed. */
  isStopped: boolean;
  /** Set if the job's process answers. */
  service?: Service;
  program?: InstalledProgram;
}

/** Both flags are false for a version that does not say what it runs. */
export interface Service extends RunningService {
  runsInstalledProgram: boolean;
  runsInstalledPlist: boolean;
}

export async function readState(layout: Layout): Promise<CurrentState> {
  const { hasLaunchd, job } = await askLaunchd(layout);
  return {
    layout,
    hasLaunchd,
    job,
    isStopped: !job && !wasLeftUnloaded(layout),
    service: job && (await readService(layout)),
    program: readManifest(layout) ?? programWithoutManifest(layout),
  };
}

async function askLaunchd(layout: Layout): Promise<Pick<CurrentState, 'hasLaunchd' | 'job'>> {
  try {
    return { hasLaunchd: true, job: await new LaunchdJob(layout).inspect() };
  } catch (error) {
    if (error instanceof NoLaunchd) return { hasLaunchd: false };
    throw error;
  }
}

async function readService(layout: Layout): Promise<Service | undefined> {
  // One missed answer must not make a busy service look dead, which would restart it at once.
  const running = await findService(layout, { tries: 2 });
  if (!running) return undefined;
  const { inForce } = running.health;
  const installed = digestJob(layout, layout.program);
  return {
    ...running,
    runsInstalledProgram: inForce?.program === installed.program,
    runsInstalledPlist: inForce?.plist === installed.plist,
  };
}
