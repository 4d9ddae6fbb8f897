// The installer's file operations. Each has root's rights only where the service's account can change no part of the path.

import {
  chmodSync,
  closeSync,
  existsSync,
  fchmodSync,
  fchownSync,
  fsyncSync,
  lchownSync,
  lstatSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  type Stats,
  statSync,
  symlinkSync,
  unlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { isDiskFull } from '../failure.ts';
import { MINUTE } from '../limits.ts';
import { lstatIfPresent } from './paths.ts';
import { asRootIfSafe, asServiceAccount } from './rights.ts';
import { runToolSync } from './tools.ts';

const REMOVE_MS = MINUTE;

export interface Owner {
  uid: number;
  gid: number;
}

export interface Contents {
  mode: number;
  read(): Buffer | string;
}

/** Files by their path within a folder. A folder has no contents. */
export type Tree = Map<string, Contents | { mode: number; read?: undefined }>;

export const contents = (mode: number, bytes: Buffer | string): Contents => ({ mode, read: () => bytes });

/** The rights follow from the folder, as that is what a new entry changes. */
const inFolderOf = <T>(path: string, work: () => T): T => asRootIfSafe(dirname(path), work);

export const entryAt = (path: string): Stats | undefined => inFolderOf(path, () => lstatIfPresent(path));

export const readFile = (path: string): Buffer => asRootIfSafe(path, () => readFileSync(path));

export const readText = (path: string): string => (entryAt(path) ? readFile(path).toString() : '');

export const readLink = (path: string): string => inFolderOf(path, () => readlinkSync(path));

/** A new name, or a missing one, survives a power cut only once its folder is synced. */
export function syncFolder(folder: string): void {
  const fd = openSync(folder, 'r');
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

function changeEntry(path: string, change: () => void): void {
  inFolderOf(path, () => {
    change();
    syncFolder(dirname(path));
  });
}

/** Both paths are in one folder. */
export const rename = (from: string, to: string): void => changeEntry(to, () => renameSync(from, to));

/** For what every account has to read. `sudo` keeps a strict umask, and macOS applies that to a new link too. */
export function withUsualUmask<T>(work: () => T): T {
  const umask = process.umask(0o022);
  try {
    return work();
  } finally {
    process.umask(umask);
  }
}

export function makeLink(path: string, target: string): void {
  withUsualUmask(() => inFolderOf(path, () => symlinkSync(target, path)));
}

/** A link is copied as a link. */
export function copyEntry(from: string, to: string): void {
  const entry = inFolderOf(from, () => lstatSync(from));
  if (entry.isSymbolicLink()) makeLink(to, readLink(from));
  else writeExactly(to, contents(entry.mode & 0o777, readFile(from)));
}

/** Skips a write that a change can do without, so that a restart works on a full disk. */
export function unlessDiskIsFull(write: () => void): void {
  try {
    write();
  } catch (error) {
    if (!isDiskFull(error)) throw error;
  }
}

/** The paths in a folder. One that is missing or closed has none. */
export function pathsIn(folder: string): string[] {
  try {
    return asRootIfSafe(folder, () => readdirSync(folder)).map((name) => join(folder, name));
  } catch {
    return [];
  }
}

/** Whether the file holds exactly these bytes. */
export function holds(path: string, bytes: Buffer | string): boolean {
  try {
    return asRootIfSafe(path, () => statSync(path)).isFile() && readFile(path).equals(Buffer.from(bytes));
  } catch {
    return false;
  }
}

/** Node's own recursive removal can be led astray by a link that is swapped in meanwhile. */
export function remove(path: string): void {
  const entry = entryAt(path);
  if (!entry) return;
  if (entry.isDirectory()) changeEntry(path, () => runToolSync('rm', ['-rf', path], REMOVE_MS));
  else changeEntry(path, () => unlinkSync(path));
}

export const partialBeside = (path: string): string => join(dirname(path), '.anka-auth-proxy.partial');

/** Writes the file whole or not at all, and with exactly this mode whatever the umask. */
export function writeExactly(path: string, { mode, read }: Contents, owner?: Owner): void {
  const partial = partialBeside(path);
  const bytes = read();
  makeFolders(dirname(path));
  remove(partial);
  changeEntry(path, () => {
    const fd = openSync(partial, 'wx', 0o600);
    try {
      writeFileSync(fd, bytes);
      if (owner) fchownSync(fd, owner.uid, owner.gid);
      fchmodSync(fd, mode);
      fsyncSync(fd);
    } finally {
      closeSync(fd);
    }
    renameSync(partial, path);
  });
}

/** Folders that exist are left as they are. */
export function makeFolders(path: string, mode = 0o755, owner?: Owner): void {
  if (asRootIfSafe(path, () => existsSync(path))) return;
  makeFolders(dirname(path));
  // Under another name first, so that a kill cannot leave it with the wrong mode or owner.
  const partial = partialBeside(path);
  remove(partial);
  changeEntry(path, () => {
    mkdirSync(partial, { mode });
    chmodSync(partial, mode);
    if (owner && process.geteuid?.() === 0) lchownSync(partial, owner.uid, owner.gid);
    renameSync(partial, path);
  });
}

/** The folder is handed over last, so that its owner cannot swap anything while root is writing. */
export function writeTree(folder: string, mode: number, tree: Tree, owner?: Owner): void {
  makeFolders(folder, 0o700);
  for (const [name, entry] of tree) {
    if (entry.read) writeExactly(join(folder, name), entry);
    else makeFolders(join(folder, name), entry.mode);
  }
  inFolderOf(folder, () => {
    if (owner) {
      for (const name of [...tree.keys(), '.']) lchownSync(join(folder, name), owner.uid, owner.gid);
    }
    chmodSync(folder, mode);
    syncFolder(folder);
  });
}

/**
 * Reads a folder of the service's account with that account's rights, so that it can be handed to another account.
 * A link to a file becomes a copy, and setuid bits are lost. `leftOut` lists what cannot be taken along.
 */
export function readTree(folder: string): { tree: Tree; leftOut: string[] } {
  const tree: Tree = new Map();
  const leftOut: string[] = [];
  const add = (name: string) => {
    const path = join(folder, name);
    try {
      const stats = statSync(path);
      if (stats.isFile()) tree.set(name, contents(stats.mode & 0o755, readFileSync(path)));
      else if (lstatSync(path).isDirectory()) addFolder(name, stats.mode);
      else leftOut.push(path);
    } catch {
      leftOut.push(path);
    }
  };
  const addFolder = (name: string, mode: number) => {
    const isTop = name === '';
    if (!isTop) tree.set(name, { mode: (mode & 0o755) | 0o700 });
    for (const child of readdirSync(join(folder, name))) add(join(name, child));
  };
  if (entryAt(folder)) asServiceAccount(() => add(''));
  return { tree, leftOut };
}
