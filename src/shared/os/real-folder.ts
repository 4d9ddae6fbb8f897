// Lets root work in a folder that another account may be able to swap for a link at any moment.
import { lstatSync, mkdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { Problem } from '../problem.ts';
import { withUsualUmask } from './files.ts';
import { absolute } from './paths.ts';
import { asOwner, asRoot } from './rights.ts';

/**
 * Calls `work` with `folder` as the current one, so that it can use bare names, as C would with `openat`. Throws if any
 * part of the path is a link. If the folder is missing and is not to be created, `work` runs in the nearest one above.
 */
export function inRealFolder<T>(folder: string, work: (exists: boolean) => T, { create = false } = {}): T {
  return asRoot(() => {
    try {
      return work(enter(folder, create));
    } finally {
      returnToStart();
    }
  });
}

function enter(folder: string, create: boolean): boolean {
  let path = '/';
  process.chdir(path);
  for (const name of folder.split('/').filter(Boolean)) {
    path = join(path, name);
    if (!lstatSync(name, { throwIfNoEntry: false })) {
      if (!create) return false;
      // A new folder gets its parent's owner, as Homebrew needs.
      asOwner(statSync('.'), () => withUsualUmask(() => mkdirSync(name, 0o755)));
    }
    const expected = lstatSync(name);
    if (expected.isDirectory()) process.chdir(name);
    // This also notices a link that has taken the folder's place between those two calls.
    const { dev, ino } = statSync('.');
    if (dev !== expected.dev || ino !== expected.ino) throw new Problem('not-a-folder', `${path} is not a real folder`);
  }
  return true;
}

function returnToStart(): void {
  try {
    process.chdir(absolute('.'));
  } catch {
    // It has been deleted, as by `uninstall`.
    process.chdir('/');
  }
}
