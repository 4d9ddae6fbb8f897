// Which programs root may run. `sudo` keeps the caller's PATH, on which a folder such as Homebrew's belongs to a user.
import { lstatSync, realpathSync, type Stats } from 'node:fs';
import { basename, dirname } from 'node:path';

const GROUP_WRITE = 0o020;
const OTHERS_WRITE = 0o002;
const STICKY = 0o1000;

/** macOS lets its administrators write here. Anka is installed in it, and the node's agent runs that as root anyway. */
const APPLICATIONS = '/Applications';

/** Where `path` leads, if no account but root could have put that program there. */
export function trustedProgram(path: string): string | undefined {
  const real = realpathSync(path);
  // Anyone may link to root's program, but a link must not make root run a different one.
  const isWhatWasAsked = basename(real) === basename(path) || isRootsFolder(dirname(path));
  return isWhatWasAsked && isRootsAlone(dirname(real)) && onlyRootWrites(lstatSync(real)) ? real : undefined;
}

/** Where `folder` leads, if no account but root can put anything into it. */
export function trustedFolder(folder: string): string | undefined {
  try {
    const real = realpathSync(folder);
    return isRootsAlone(real) ? real : undefined;
  } catch {
    return undefined;
  }
}

const isRootsFolder = (folder: string) => trustedFolder(folder) !== undefined;

/** Takes a path with its symlinks resolved. It checks from `/` down, so that what has passed cannot be swapped later. */
function isRootsAlone(folder: string): boolean {
  return foldersAbove(folder).every(onlyRootReplacesItsEntries) && onlyRootWrites(lstatSync(folder));
}

function foldersAbove(path: string): string[] {
  const parent = dirname(path);
  return parent === path ? [] : [...foldersAbove(parent), parent];
}

/** Others may add to such a folder, as they do to the sticky /tmp, as long as they cannot replace what root put there. */
function onlyRootReplacesItsEntries(folder: string): boolean {
  const stats = lstatSync(folder);
  if (stats.uid !== 0) return false;
  if (folder === APPLICATIONS) return !(stats.mode & OTHERS_WRITE);
  return Boolean(stats.mode & STICKY) || onlyRootWrites(stats);
}

function onlyRootWrites({ uid, gid, mode }: Stats): boolean {
  return uid === 0 && !(mode & OTHERS_WRITE) && (gid === 0 || !(mode & GROUP_WRITE));
}
