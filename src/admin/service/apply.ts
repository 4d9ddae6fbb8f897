// Puts files in place, tells the service, and waits until its health shows them. It makes a change, and takes one back.
import type { Health } from '../../shared/contracts/health.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { confineToServiceOf } from '../../shared/installation/service-account.ts';
import { SECOND } from '../../shared/limits.ts';
import { entryAt, remove, rename } from '../../shared/os/files.ts';
import { allServe, awaitHealth, hasReloaded, isSettled, type Wait } from './await-health.ts';
import { involvesFolder, keptAt, type Replacement, stagedAt, type Undo } from './installed/undo.ts';
import { LaunchdJob } from './launchd/launchctl.ts';
import { findService } from './launchd/service.ts';
import type { Action } from './plan/plan.ts';

/**
 * macOS keeps a port from an account other than root while another account's closed connections linger there, which
 * they do for 30 s. launchd then takes up to 10 s to start the service again.
 */
const PORTS_HELD_MS = 40 * SECOND;

/** Returns the health of a service that has been given the files. Throws unless it serves with them in time. */
export async function apply(
  undo: Undo,
  direction: 'forward' | 'back',
  action: Action,
  drainMs: number,
  wait: Wait,
): Promise<Health | undefined> {
  const { layout } = wait;
  if (direction === 'forward') undo.files.forEach(putNewInPlace);
  else undo.files.toReversed().forEach(putOldInPlace);
  await confineToServiceOf(layout);

  const job = new LaunchdJob(layout);
  if (action === 'stop') await job.stop(drainMs);
  if (action === 'stop' || action === 'write only') return undefined;
  const before = action === 'restart' ? undefined : (await findService(layout))?.health;
  if (action === 'none') return before;
  // If the process has ended meanwhile, a reload becomes a restart.
  if (before) await job.hangUp();
  else await job.restart(drainMs);

  const mustServe = direction === 'forward' ? undo.mustServe : [];
  const longerWait = { ...wait, waitMs: wait.waitMs + PORTS_HELD_MS, endsWithProcess: false };
  const firstWait = arePortsHeld(layout, undo) ? longerWait : wait;
  const health = await awaitHealth(firstWait, hasReloaded(layout, before), allServe(mustServe, before));
  // The change works already, so a server that is slow to answer is no reason to go back.
  return awaitHealth(wait, isSettled).catch(async () => (await findService(layout))?.health ?? health);
}

const putNewInPlace = ({ path }: Replacement) => replace(path, stagedAt(path), keptAt(path));

/** It looks at which files exist, so it works from any point of a change, and can be repeated. */
function putOldInPlace({ path, oldHash }: Replacement): void {
  if (!oldHash) remove(path);
  else if (entryAt(keptAt(path))) replace(path, keptAt(path), stagedAt(path));
}

function replace(path: string, replacement: string, aside: string): void {
  if (entryAt(path) && involvesFolder(path, replacement)) rename(path, aside);
  rename(replacement, path);
}

function arePortsHeld({ kind, privateDir }: Layout, { files }: Undo): boolean {
  const changesAccount = kind === 'daemon' && files.some(({ path, oldHash }) => path === privateDir && oldHash);
  return changesAccount && entryAt(privateDir)?.uid !== 0;
}
