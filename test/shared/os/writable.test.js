// The cases that need files of several owners are in test/isolated/connect.test.js.
import { chmodSync, mkdirSync, realpathSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { canChange, trustedFolder, trustedProgram, writableByOthers } from '../../../src/shared/os/writable.ts';
import { tempFolder } from '../../support/world.js';

const STRANGER = { uid: 54_321, gids: [] };

/** A new folder with this mode, which holds `file`. */
function folderWith(mode) {
  const folder = join(realpathSync(tempFolder()), 'folder');
  mkdirSync(folder);
  writeFileSync(join(folder, 'file'), '', { mode: 0o644 });
  chmodSync(folder, mode);
  return folder;
}

test('in a sticky folder, others can make an entry but not replace one', () => {
  const sticky = folderWith(0o1777);
  expect(canChange(STRANGER, join(sticky, 'file'))).toBe(false);
  expect(canChange(STRANGER, join(sticky, 'missing'))).toBe(true);
  expect(trustedFolder(sticky)).toBeUndefined();
  expect(trustedProgram(join(sticky, 'file'))).toBeUndefined();
});

test("a group's right to write counts for its members alone", () => {
  const folder = folderWith(0o775);
  expect(canChange(STRANGER, join(folder, 'file'))).toBe(false);
  expect(canChange({ ...STRANGER, gids: [statSync(folder).gid] }, join(folder, 'file'))).toBe(true);
});

test('a link in the middle of a chain counts, although neither end of the chain is in its folder', () => {
  const closed = folderWith(0o755);
  const open = folderWith(0o777);
  symlinkSync('/bin/sh', join(open, 'link'));
  symlinkSync(join(open, 'link'), join(closed, 'link'));
  expect(canChange(STRANGER, join(closed, 'link'))).toBe(true);
  expect(writableByOthers(join(closed, 'link'))).toBeDefined();
});

test("the system's own programs and folders are root's alone", () => {
  expect(writableByOthers('/bin/sh')).toBeUndefined();
  expect(trustedFolder('/bin')).toBe(realpathSync('/bin'));
  expect(trustedProgram('/bin/sh')).toBe(realpathSync('/bin/sh'));
});
