// What an interrupted change leaves beside an installation, from this version or an earlier one.
import { dirname, join, resolve } from 'node:path';
import type { Layout } from '../config/layout.ts';
import { confineToServiceOf } from '../config/service-account.ts';
import { contents, entryAt, pathsIn, readLink, readText, remove, rename, writeExactly } from '../system/files.ts';
import { bridgeFolder, fromBridge } from './bridge.ts';
import { Switchover } from './switchover.ts';

/** Version 0.1 builds a whole new installation beside the old one, and then moves the old one aside. */
export const siblingsOf = ({ home }: Layout): [previous: string, staged: string] => [`${home}.previous`, `${home}.new`];

const oldJournalOf = ({ home }: Layout) => join(home, 'change.json');

/** Version 0.2 unloaded the service first, and may have been killed before it loaded it again. */
export const wasLeftUnloaded = (layout: Layout): boolean => readText(oldJournalOf(layout)).includes('"action"');

/** Holds a placed settings file while the service is being started from the one before. */
export const settingsSetAsideOf = ({ settings }: Layout): string => `${settings}.change-placed`;

export function restorePreviousHome(layout: Layout, warn: (text: string) => void): void {
  const [previous] = siblingsOf(layout);
  if (!entryAt(previous)) return;
  if (entryAt(layout.home)) {
    const problem = `an interrupted upgrade has left the earlier key and settings in ${previous}`;
    warn(`${problem}; remove that once the service works`);
  } else {
    rename(previous, layout.home);
  }
}

/**
 * Brings the files into a whole state, and leaves the service alone. Renames that were cut short are taken back. A
 * change whose renames were all done stays, and the returned switchover still holds its way back.
 */
export async function recover(layout: Layout): Promise<Switchover> {
  const switchover = Switchover.open(layout);
  const { areAllStepsInPlace } = switchover;
  if (!areAllStepsInPlace) switchover.undo();
  recoverFromOlderVersion(layout);
  await confineToServiceOf(layout);
  if (entryAt(settingsSetAsideOf(layout))) rename(settingsSetAsideOf(layout), layout.settings);
  if (areAllStepsInPlace && !switchover.isFirstInstallation) switchover.discardStaged();
  else switchover.finish();
  return switchover;
}

/** Versions 0.2 and 0.3 list no steps. Each folder gets its usual place again, and the settings that are in place stay. */
function recoverFromOlderVersion(layout: Layout): void {
  const stagedAt = (path: string) => `${path}.change-new`;
  const keptAt = (path: string) => `${path}.change-old`;
  const folders = [layout.program, dirname(layout.logFile), layout.secrets];
  const plist = readText(layout.plist);
  const isBridged = fromBridge(plist) !== plist;
  // A change of account that has begun is finished, as its parts work only together.
  if (isBridged || entryAt(keptAt(layout.secrets))) {
    for (const path of [...folders, layout.notice, layout.plist]) {
      if (!entryAt(stagedAt(path))) continue;
      if (entryAt(path)?.isDirectory()) rename(path, keptAt(path));
      rename(stagedAt(path), path);
    }
  }
  if (isBridged) writeExactly(layout.plist, contents(0o644, fromBridge(plist)));
  for (const path of folders) {
    if (!entryAt(path) && entryAt(keptAt(path))) rename(keptAt(path), path);
  }
}

/** Removes what an earlier process of the service may have used. */
export function removeUnusedCopies(layout: Layout): void {
  const isLink = entryAt(layout.program)?.isSymbolicLink();
  const inUse = isLink ? resolve(layout.home, readLink(layout.program)) : undefined;
  const programs = pathsIn(layout.programs).filter((path) => path !== inUse);
  for (const path of [...programs, bridgeFolder(layout), oldJournalOf(layout)]) remove(path);
}
