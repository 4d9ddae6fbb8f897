// What exit 0 reports is on disk.
import fs from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { ROOT_TOKEN } from '../../support/service.js';
import { prepare, release } from '../../support/simulated-mac.js';
import { replaceBuiltin } from '../../support/world.js';

/** Returns the folders under `home` whose entries have changed since their last sync, and the number of changes. */
function watchFolders(home) {
  const seen = { unsynced: new Set(), changes: 0 };
  const { openSync, fsyncSync } = fs;
  const paths = new Map();
  for (const name of ['renameSync', 'unlinkSync']) {
    const real = fs[name];
    replaceBuiltin(fs, name, (...args) => {
      real(...args);
      if (!args.at(-1).startsWith(home)) return;
      seen.unsynced.add(dirname(args.at(-1)));
      seen.changes++;
    });
  }
  replaceBuiltin(fs, 'openSync', (path, ...more) => {
    const fd = openSync(path, ...more);
    paths.set(fd, path);
    return fd;
  });
  replaceBuiltin(fs, 'fsyncSync', (fd) => {
    fsyncSync(fd);
    seen.unsynced.delete(paths.get(fd));
  });
  return seen;
}

test('each command syncs every folder in which it has renamed or removed something', async () => {
  const { HOME, firstInstall, install, run } = await prepare();
  const seen = watchFolders(HOME);
  for (const command of [
    () => firstInstall(),
    () => run(['config', 'set', 'ANKA_PROXY_DRAIN_TIMEOUT=1s']),
    () => run(['rotate', '--id', 'next', '--ttl', '1d'], { ANKA_ROOT_TOKEN: ROOT_TOKEN }),
    () => install([], {}, release()),
    () => run(['uninstall', '--user']),
  ]) {
    seen.changes = 0;
    expect((await command()).code).toBe(0);
    expect(seen.changes).toBeGreaterThan(1);
    expect([...seen.unsynced]).toEqual([]);
  }
});
