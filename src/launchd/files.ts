import {
  chmodSync,
  closeSync,
  existsSync,
  fchmodSync,
  fchownSync,
  fsyncSync,
  mkdirSync,
  openSync,
  renameSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';

export interface Owner {
  uid: number;
  gid: number;
}

export interface PlannedFile {
  path: string;
  mode: number;
  /** The installing account, if unset. */
  owner?: Owner;
  contents(): Buffer | string;
}

/** Whole or not at all, and with exactly this mode whatever the umask. */
export function writeExactly({ path, mode, owner, contents }: PlannedFile): void {
  makeFolders(dirname(path));
  const partial = `${path}.partial`;
  rmSync(partial, { force: true });
  const fd = openSync(partial, 'wx', 0o600);
  try {
    writeFileSync(fd, contents());
    if (owner) fchownSync(fd, owner.uid, owner.gid);
    fchmodSync(fd, mode);
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
  renameSync(partial, path);
}

/** Folders that exist are left as they are. */
export function makeFolders(path: string, mode = 0o755): void {
  if (existsSync(path)) return;
  makeFolders(dirname(path));
  mkdirSync(path, { mode });
  chmodSync(path, mode);
}
