// What an interrupted change leaves beside an installation, from this version or an earlier one.
import { dirname, join, resolve } from 'node:path';
import type { Layout } from '../config/layout.ts';
import {
  contents,
  entryAt,
  partialBeside,
  pathsIn,
  readLink,
  readText,
  remove,
  rename,
  writeExactly,
} from '../system/files.ts';
import { bridgeFolder, fromBridge } from './bridge.ts';
import { keptAt, stagedAt } from './switchover.ts';

const foldersOf = ({ program, secrets, logFile }: Layout) => [program, dirname(logFile), secrets];

/** Version 0.1 builds a whole new installation beside the old one, and then moves the old one aside. */
export const siblingsOf = ({ home }: Layout): [previous: string, staged: string] => [`${home}.previous`, `${home}.new`];

const journalOf = ({ home }: Layout) => join(home, 'change.json');

/** Version 0.2 unloaded the service first, and may have been killed before it loaded it again. */
export const wasLeftUnloaded = (layout: Layout): boolean => readText(journalOf(layout)).includes('"action"');

/** Gives each folder its usual place again. The settings and keys that are in place always stay. */
export function settleFolders(layout: Layout): void {
  const plist = readText(layout.plist);
  const isBridged = fromBridge(plist) !== plist;
  // A change of account that has begun is finished, as its parts work only together.
  if (isBridged || entryAt(keptAt(layout.secrets))) {
    for (const path of [...foldersOf(layout), layout.notice, layout.plist].filter((path) => entryAt(stagedAt(path)))) {
      if (entryAt(path)?.isDirectory()) rename(path, keptAt(path));
      rename(stagedAt(path), path);
    }
  }
  if (isBridged) writeExactly(layout.plist, contents(0o644, fromBridge(plist)));
  for (const path of foldersOf(layout)) if (!entryAt(path) && entryAt(keptAt(path))) rename(keptAt(path), path);
}

/** Removes what was staged or kept for going back. Call it only once the folders are settled. */
export function removeStaged(layout: Layout): void {
  for (const path of [...foldersOf(layout), layout.settings, layout.notice, layout.plist]) {
    const staged = pathsIn(dirname(path)).filter((each) => each.startsWith(`${path}.change-`));
    for (const leftover of [...staged, partialBeside(path)]) remove(leftover);
  }
}

/** Removes what an earlier process of the service may have used. */
export function removeRetired(layout: Layout): void {
  const inUse = entryAt(layout.program)?.isSymbolicLink() && resolve(layout.home, readLink(layout.program));
  const programs = pathsIn(layout.programs).filter((path) => path !== inUse);
  for (const path of [...programs, bridgeFolder(layout), journalOf(layout)]) remove(path);
}
