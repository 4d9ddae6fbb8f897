// Who can change what a path leads to. This goes by owners and modes, and not by ACLs.
import { lstatSync, readlinkSync, realpathSync, type Stats } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { lstatIfPresent } from './paths.ts';

/** The accounts that a question is about. */
interface Accounts {
  hasUid(uid: number): boolean;
  hasGid(gid: number, path: string): boolean;
}

const ALL_BUT_ROOT: Accounts = { hasUid: (uid) => uid !== 0, hasGid: (gid) => gid !== 0 };

/** Administrators can write /Applications. Anka is installed there, and the node's agent runs it as root anyway. */
const UNTRUSTED: Accounts = { ...ALL_BUT_ROOT, hasGid: (gid, path) => gid !== 0 && path !== '/Applications' };

const MOST_LINKS = 40;
const GROUP_WRITE = 0o020;
const OTHERS_WRITE = 0o002;
const STICKY = 0o1000;

/** Whether the account can change the file, or any folder or link on the way to it. `path` is absolute. */
export function canChange(account: { uid: number; gids: number[] }, path: string): boolean {
  const accounts: Accounts = { hasUid: (uid) => uid === account.uid, hasGid: (gid) => account.gids.includes(gid) };
  return firstWritable(accounts, path) !== undefined;
}

/** The first file, folder or link on the way to the absolute `path` that an account other than root can change. */
export const writableByOthers = (path: string): string | undefined => firstWritable(ALL_BUT_ROOT, path);

/** The folder's real path, if root may run what it finds there. */
export function trustedFolder(folder: string): string | undefined {
  try {
    const real = realpathSync(folder);
    return !firstWritable(UNTRUSTED, real) && !canWrite(ALL_BUT_ROOT, real, lstatSync(real)) ? real : undefined;
  } catch {
    return undefined;
  }
}

/** The program's real path, if root may run it. */
export function trustedProgram(path: string): string | undefined {
  const real = realpathSync(path);
  // Anyone may link to root's program, but a link must not make root run a different one.
  if (basename(real) !== basename(path) && !trustedFolder(dirname(path))) return undefined;
  const folder = dirname(real);
  return trustedFolder(folder) === folder && !canWrite(ALL_BUT_ROOT, real, lstatSync(real)) ? real : undefined;
}

/** Walks from `/` down, as the kernel does, so that a part which has passed cannot be swapped later. */
function firstWritable(accounts: Accounts, path: string, linksFollowed = 0): string | undefined {
  const names = ['.', ...path.split('/').filter(Boolean)];
  let folder = '/';
  let folderStats = lstatSync(folder);
  for (const [index, name] of names.entries()) {
    const entry = join(folder, name);
    const stats = folderStats.isDirectory() ? lstatIfPresent(entry) : undefined;
    // Whoever can write a folder can make an entry that is missing, even if the folder is sticky.
    if (!stats) return canWrite(accounts, folder, folderStats) ? folder : undefined;
    if (canReplace(accounts, entry, stats)) return entry;
    if (stats.isSymbolicLink()) {
      // A loop of links leads nowhere that could be trusted.
      if (linksFollowed >= MOST_LINKS) return entry;
      const onward = [targetOf(entry), ...names.slice(index + 1)].join('/');
      return firstWritable(accounts, onward, linksFollowed + 1);
    }
    folder = entry;
    folderStats = stats;
  }
  return undefined;
}

/** Whether they can change this entry, or swap what is inside it. */
function canReplace(accounts: Accounts, path: string, stats: Stats): boolean {
  // A link's mode means nothing. In a sticky folder such as /tmp, only its owner can replace an entry.
  const onlyOwnerCounts = stats.isSymbolicLink() || (stats.isDirectory() && stats.mode & STICKY);
  return onlyOwnerCounts ? accounts.hasUid(stats.uid) : canWrite(accounts, path, stats);
}

function canWrite(accounts: Accounts, path: string, { uid, gid, mode }: Stats): boolean {
  if (accounts.hasUid(uid) || mode & OTHERS_WRITE) return true;
  return Boolean(mode & GROUP_WRITE) && accounts.hasGid(gid, path);
}

/** This is not normalised, because a `..` after another link starts from where that link leads. */
function targetOf(link: string): string {
  const target = readlinkSync(link);
  return target.startsWith('/') ? target : `${dirname(link)}/${target}`;
}
