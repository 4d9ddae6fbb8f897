// The installer's file operations. Each has root's rights only where the service's account can change no part of the path.
import { execFileSync } from 'node:child_process';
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
  renameSync,
  type Stats,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { asService, forOperator, spawnConfined } from '../system/rights.ts';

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
const inFolderOf = <T>(path: string, work: () => T): T => forOperator(dirname(path), work);

export const entryAt = (path: string): Stats | undefined =>
  inFolderOf(path, () => lstatSync(path, { throwIfNoEntry: false }));

export const readFile = (path: string): Buffer => forOperator(path, () => readFileSync(path));

export const rename = (from: string, to: string): void => inFolderOf(to, () => renameSync(from, to));

/** Node's own recursive removal can be led astray by a link that is swapped in meanwhile. */
export function remove(path: string): void {
  if (!entryAt(path)) return;
  inFolderOf(path, () =>
    spawnConfined((identity) => execFileSync('/bin/rm', ['-rf', path], { stdio: 'pipe', ...identity })),
  );
}

export const partialBeside = (path: string): string => join(dirname(path), '.anka-auth-proxy.partial');

/** Whole or not at all, and with exactly this mode whatever the umask. */
export function writeExactly(path: string, { mode, read }: Contents, owner?: Owner): void {
  const [partial, bytes] = [partialBeside(path), read()];
  makeFolders(dirname(path));
  remove(partial);
  inFolderOf(path, () => {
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
  if (forOperator(path, () => existsSync(path))) return;
  makeFolders(dirname(path));
  inFolderOf(path, () => {
    mkdirSync(path, { mode });
    chmodSync(path, mode);
    if (owner && process.geteuid?.() === 0) lchownSync(path, owner.uid, owner.gid);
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
    for (const name of owner ? [...tree.keys(), '.'] : [])
      lchownSync(join(folder, name), owner?.uid ?? 0, owner?.gid ?? 0);
    chmodSync(folder, mode);
  });
}

/**
 * A folder of the service's account, as that account can read it, for handing to another. So a link to a file becomes
 * a copy, and setuid bits are lost. Returns what cannot be taken along, too.
 */
export function readTree(folder: string): { tree: Tree; leftOut: string[] } {
  const tree: Tree = new Map();
  const leftOut: string[] = [];
  const add = (name: string) => {
    const path = join(folder, name);
    try {
      const stats = statSync(path);
      if (stats.isFile()) tree.set(name, contents(stats.mode & 0o755, readFileSync(path)));
      else if (!lstatSync(path).isDirectory()) leftOut.push(path);
      else {
        if (name) tree.set(name, { mode: (stats.mode & 0o755) | 0o700 });
        for (const child of readdirSync(path)) add(join(name, child));
      }
    } catch {
      leftOut.push(path);
    }
  };
  if (entryAt(folder)) asService(() => add(''));
  return { tree, leftOut };
}
