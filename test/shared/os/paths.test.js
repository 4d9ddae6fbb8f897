import { chmodSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { entryAt } from '../../../src/shared/os/files.ts';
import { canChange } from '../../../src/shared/os/writable.ts';
import { tempFolder } from '../../support/world.js';

const STRANGER = { uid: 54_321, gids: [] };

test('a name that is too long for the file system names no file', () => {
  const path = join(tempFolder(), 'A'.repeat(2000));
  expect(entryAt(path)).toBeUndefined();
  expect(canChange(STRANGER, path)).toBe(false);
});

test('an account can change a path that leads through a folder that it can write, or into a loop', () => {
  const folder = tempFolder();
  mkdirSync(join(folder, 'open'));
  chmodSync(join(folder, 'open'), 0o777);
  symlinkSync('open', join(folder, 'link'));
  symlinkSync('loop', join(folder, 'loop'));
  expect(canChange(STRANGER, join(folder, 'key.pem'))).toBe(false);
  expect(canChange(STRANGER, join(folder, 'link/key.pem'))).toBe(true);
  expect(canChange(STRANGER, join(folder, 'loop'))).toBe(true);
});
