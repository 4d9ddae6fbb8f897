// What a command finds: the installed version, the job in launchd, and what the running service says.
import { resolve } from 'node:path';
import { digestJob } from '../../../shared/installation/in-force.ts';
import type { Layout } from '../../../shared/installation/layout.ts';
import { entryAt, pathsIn, readLink, remove } from '../../../shared/os/files.ts';
import { readHealthAt } from '../../health-client.ts';
import { type JobState, LaunchdJob, NoLaunchd } from '../launchd/launchctl.ts';
import { findService, type RunningService } from '../launchd/service.ts';
import { bridgeFolderOf, versionInCode } from './migrate.ts';
import { thisProgram, versionInManifest } from './program.ts';

export interface State {
  layout: Layout;
  /** Of the installed program, if there is one. */
  version?: string;
  /** False on a machine that is no Mac. */
  hasLaunchd: boolean;
  /** Set if the job is loaded. */
  job?: JobState;
  /** Set if the job's process answers. */
  service?: ServiceState;
}

export interface ServiceState extends RunningService {
  runsInstalledProgram: boolean;
  runsInstalledPlist: boolean;
}

export async function readState(layout: Layout): Promise<State> {
  const version = versionInManifest(layout) ?? versionInCode(layout);
  try {
    const job = await new LaunchdJob(layout).inspect();
    return { layout, version, hasLaunchd: true, job, service: job && (await readService(layout)) };
  } catch (error) {
    if (error instanceof NoLaunchd) return { layout, version, hasLaunchd: false };
    throw error;
  }
}

async function readService(layout: Layout): Promise<ServiceState | undefined> {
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

/** An idle service may not know yet that a server has gone down, or has come back. */
export async function withFreshHealth(state: State): Promise<State> {
  const { service } = state;
  if (!service) return state;
  const health = await readHealthAt(service.ops, { isFresh: true }).catch(() => service.health);
  return { ...state, service: { ...service, health } };
}

/** Removes every program but the installed one, unless the service may still be running from it. */
export async function removeUnusedPrograms(layout: Layout, hasRestarted: boolean): Promise<void> {
  const isLink = entryAt(layout.program)?.isSymbolicLink();
  const installed = isLink ? resolve(layout.home, readLink(layout.program)) : undefined;
  // After a killed upgrade, the command on the PATH is the very program that it takes back.
  const needed = [installed, thisProgram().root];
  const unused = [...pathsIn(layout.programs), bridgeFolderOf(layout)].filter(
    (path) => !needed.includes(path) && entryAt(path),
  );
  if (unused.length === 0) return;
  if (!hasRestarted) {
    const { job, service } = await readState(layout);
    if (job && !(service?.runsInstalledProgram && service.runsInstalledPlist)) return;
  }
  for (const path of unused) remove(path);
}
