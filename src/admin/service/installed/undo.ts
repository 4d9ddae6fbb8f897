// The undo file: which files a change replaces, and what the service was like before. The new file waits beside each of
// them, and the old one is kept there. So a change is only renames, and taking it back needs no free space.
import { createHash } from 'node:crypto';
import { basename, dirname, resolve } from 'node:path';
import { canRead, type Layout } from '../../../shared/installation/layout.ts';
import { parseObject } from '../../../shared/net/envelope.ts';
import {
  contents,
  entryAt,
  partialBeside,
  pathsIn,
  readFile,
  readLink,
  readText,
  remove,
  rename,
  writeExactly,
} from '../../../shared/os/files.ts';
import { asRootIfSafe } from '../../../shared/os/rights.ts';

export interface Undo {
  /** In the order of their renames. */
  files: Replacement[];
  /** The servers from which the changed service has to serve. */
  mustServe: string[];
  wasLoaded: boolean;
  pid?: number;
  /** Of the settings that the service had in force. The settings file may have held others. */
  settingsDigest?: string;
}

export interface Replacement {
  path: string;
  /** Missing for a file that the change adds. */
  oldHash?: string;
  newHash?: string;
}

export const stagedAt = (path: string): string => `${path}.change-staged`;
export const keptAt = (path: string): string => `${path}.change-kept`;

/** No rename can replace a folder, or put one in the place of a file, so then what is there has to move aside first. */
export const involvesFolder = (...paths: string[]): boolean => paths.some((path) => entryAt(path)?.isDirectory());

export const isTemporary = (path: string): boolean => /\.change-\w+$/.test(path);

/** All that a change replaces, apart from the files in the private folder. */
export function partsOf({ program, logFile, privateDir, serviceJson, plist }: Layout): string[] {
  return [program, dirname(logFile), privateDir, serviceJson, plist];
}

export function writeUndo(layout: Layout, undo: Undo): void {
  writeExactly(layout.undo, contents(0o600, `${JSON.stringify(undo, null, 2)}\n`));
}

export function readUndo(layout: Layout): Undo | undefined {
  const undo = parseObject(readText(layout.undo));
  // An agent's undo file can be written by its account, and root must not rename whatever that lists.
  const isOurs = (path: string) =>
    partsOf(layout).includes(path) || (resolve(path) === path && dirname(path) === layout.privateDir);
  const isValid = Array.isArray(undo?.files) && undo.files.every((file) => isOurs(String(file?.path)));
  return isValid && Array.isArray(undo.mustServe) ? (undo as unknown as Undo) : undefined;
}

/** The temporary files of a change. If no command is running, one that was killed has left them. */
export function leftoversIn(layout: Layout): string[] {
  const parts = partsOf(layout);
  const besideParts = parts.flatMap((part) => [stagedAt(part), keptAt(part), partialBeside(part)]);
  const inPrivate = [...pathsIn(layout.privateDir).filter(isTemporary), partialBeside(layout.settings)];
  return [layout.undo, ...besideParts, ...inPrivate].filter(entryAt);
}

/** Gives up the way back. The undo file goes first, so that a kill cannot leave it with only some of its files. */
export function discardUndo(layout: Layout): void {
  restoreMissingFolders(layout);
  for (const path of leftoversIn(layout)) remove(path);
}

/** A folder takes two renames, and is missing between them. */
function restoreMissingFolders(layout: Layout): void {
  for (const path of partsOf(layout)) {
    if (!entryAt(path) && entryAt(keptAt(path))) rename(keptAt(path), path);
  }
}

/** Each file is either as the change found it or as it made it, so taking it back loses nobody's edit. */
export function isUntouched(layout: Layout, { files }: Undo): boolean {
  restoreMissingFolders(layout);
  return files.every(({ path, oldHash, newHash }) => [oldHash, newHash].includes(hashOf(path)));
}

export const isComplete = ({ files }: Undo): boolean => files.every(({ path, newHash }) => hashOf(path) === newHash);

/** Of a folder's contents only those of the private one count, because nobody edits the log or a program. */
export function hashOf(path: string): string | undefined {
  const entry = entryAt(path);
  if (!entry) return undefined;
  const hash = createHash('sha256').update(`${entry.uid} ${entry.mode}`);
  if (entry.isSymbolicLink()) hash.update(readLink(path));
  if (entry.isFile() && asRootIfSafe(path, () => canRead(path))) hash.update(readFile(path));
  if (entry.isDirectory() && basename(path).startsWith('private')) {
    for (const child of pathsIn(path).sort()) hash.update(`${basename(child)} ${hashOf(child)}`);
  }
  return hash.digest('hex');
}
