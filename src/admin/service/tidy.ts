import { resolve } from 'node:path';
import type { Layout } from '../../shared/installation/layout.ts';
import { entryAt, pathsIn, readLink, remove } from '../../shared/os/files.ts';
import { bridgeFolder } from './files/bridge.ts';
import { thisProgram } from './launchd/program.ts';
import type { Action } from './plan/plan.ts';
import { readState } from './state.ts';

/** Removes the other programs and the bridge's folder, unless the service may still be running from one of them. */
export async function removeUnusedCopies(layout: Layout, lastAction: Action): Promise<void> {
  const isLink = entryAt(layout.program)?.isSymbolicLink();
  const inUse = isLink ? resolve(layout.home, readLink(layout.program)) : undefined;
  // After a killed upgrade, the command on the PATH is the very program that it takes back.
  const needed = [inUse, thisProgram().root];
  const copies = [...pathsIn(layout.programs), bridgeFolder(layout)].filter(
    (path) => !needed.includes(path) && entryAt(path),
  );
  if (copies.length === 0) return;
  if (lastAction !== 'restart' && (await mayRunFromCopy(layout))) return;
  for (const path of copies) remove(path);
}

async function mayRunFromCopy(layout: Layout): Promise<boolean> {
  const { job, service } = await readState(layout);
  return job !== undefined && !(service?.runsInstalledProgram && service.runsInstalledPlist);
}
