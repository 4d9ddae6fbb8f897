import { cpSync, readFileSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { addAccount } from '../support/accounts.js';
import { BIN, isReady } from '../support/command.js';
import { prepare } from '../support/service.js';
import { impatient, LAST_WORDS, lastLine, SPIN } from '../support/watchdog.js';
import { tempFolder, until } from '../support/world.js';

test('the watchdog works in a process that has given up root, and can no longer read its program', async () => {
  const account = addAccount('watched');
  onTestFinished(() => rmSync('/Library', { recursive: true, force: true }));
  const { firstInstall, start, ports, layout } = await prepare({ kind: 'daemon' });
  expect((await firstInstall(['--run-as', account.name, '--no-start'])).code).toBe(0);
  const rootsOwn = tempFolder();
  cpSync(dirname(BIN), rootsOwn, { recursive: true });

  const how = { ...impatient(SPIN), bin: join(rootsOwn, basename(BIN)), cwd: rootsOwn };
  const { child, ended } = start(['serve'], {}, how);
  await until(() => isReady(ports));
  expect(readFileSync(`/proc/${child.pid}/status`, 'utf8')).toMatch(`Uid:\t${account.uid}\t`);
  child.kill('SIGUSR2');
  await ended;
  expect(lastLine(readFileSync(layout.logFile, 'utf8'))).toEqual(LAST_WORDS);
});
