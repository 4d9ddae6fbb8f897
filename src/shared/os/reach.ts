// Whether an account could change what a path leads to.
import { lstatSync, readlinkSync, type Stats } from 'node:fs';
import { join } from 'node:path';
import { lstatIfPresent } from './paths.ts';

interface Writer {
  uid: number;
  gids: number[];
}

const MOST_LINKS = 40;
const GROUP_WRITE = 0o020;
const OTHERS_WRITE = 0o002;
const STICKY = 0o1000;

/** True if the account can change the file, or any folder or link on the way to it. `path` is absolute. */
export function canChange(account: Writer, path: string, linksFollowed = 0): boolean {
  const names = path.split('/').filter(Boolean);
  let folder = '/';
  let folderStats = lstatSync(folder);
  for (const [index, name] of names.entries()) {
    const step = join(folder, name);
    const stats = folderStats.isDirectory() ? lstatIfPresent(step) : undefined;
    // Whoever can write a folder can make an entry that is missing, even if the folder is sticky.
    if (!stats) return canWrite(account, folderStats);
    if (canReplace(account, stats)) return true;
    if (stats.isSymbolicLink()) {
      // A loop of links leads nowhere that could be trusted.
      if (linksFollowed >= MOST_LINKS) return true;
      const onward = [targetOf(step, folder), ...names.slice(index + 1)].join('/');
      return canChange(account, onward, linksFollowed + 1);
    }
    folder = step;
    folderStats = stats;
  }
  return false;
}

/** Whether the account can change this entry, or swap what is inside it. */
function canReplace(account: Writer, stats: Stats): boolean {
  if (stats.uid === account.uid) return true;
  // A link's mode means nothing. In a sticky folder such as /tmp, only its owner can replace an entry.
  if (stats.isSymbolicLink() || (stats.isDirectory() && stats.mode & STICKY)) return false;
  return canWrite(account, stats);
}

function canWrite(account: Writer, { uid, gid, mode }: Stats): boolean {
  if (uid === account.uid || mode & OTHERS_WRITE) return true;
  return Boolean(mode & GROUP_WRITE) && account.gids.includes(gid);
}

/** Not normalised, because a `..` after another link starts from where that link leads. */
function targetOf(link: string, folder: string): string {
  const target = readlinkSync(link);
  return target.startsWith('/') ? target : `${folder}/${target}`;
}
