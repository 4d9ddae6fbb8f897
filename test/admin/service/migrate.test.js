// What each released version has stored opens whole. test/external/releases.test.js does the same with the real programs.
import { existsSync, readdirSync, readlinkSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { VERSION } from '../../../src/shared/version.ts';
import { NEXT_KEY, restoreFixture } from '../../support/fixtures.js';
import { failsWith, snapshot } from '../../support/service.js';
import { prepare, release } from '../../support/simulated-mac.js';
import { ID } from '../../support/world.js';

async function storedBy(format, name) {
  const mac = await prepare({ homePrefix: 'anka-test-' });
  mac.registry.auth.addKey('next', NEXT_KEY);
  mac.registry.auth.addKey('rotated', NEXT_KEY);
  restoreFixture(mac, format, name);
  return mac;
}

/** The settings and the keys. */
function storedIn(layout) {
  return Object.entries(snapshot(layout)).filter(([path]) => /(settings\.env|\.pem)$/.test(path));
}

test.each([
  [1, 'installed', ID],
  [2, 'new-key', 'next'],
  [2, 'killed-after-settings', 'next'],
  [2, 'killed-without-program', ID],
  [3, 'installed', ID],
  [3, 'killed-after-program', ID],
  [3, 'killed-on-bridge', 'next'],
  [4, 'installed', ID],
  [4, 'no-start', 'next'],
  [4, 'killed-after-settings', 'next'],
  [4, 'killed-on-bridge', 'next'],
  [5, 'installed', ID],
  [5, 'rotated', 'rotated'],
  [5, 'no-start', 'next'],
  [5, 'killed-after-settings', 'next'],
  [5, 'killed-after-program', ID],
  [5, 'killed-on-bridge', 'next'],
])('format %i, %s, is upgraded and keeps all that it holds', async (format, name, keyId) => {
  const { layout, install, list, health } = await storedBy(format, name);
  const before = storedIn(layout);
  const { code, stdout, stderr } = await install();
  expect(code).toBe(0);
  expect(stdout).toContain(`version: 0.${format}.0 -> ${VERSION}`);
  expect(stderr.includes('an earlier command')).toBe(/killed/.test(name) || (format === 4 && name === 'no-start'));
  expect(storedIn(layout)).toEqual(before);
  expect((await health()).upstreams[0].keyId).toBe(keyId);
  expect(await list()).toBe(200);
  expect(await list('DELETE')).toBe(403);

  expect(readlinkSync(layout.program)).toBe(`programs/${VERSION}`);
  expect(readdirSync(layout.programs)).toHaveLength(1);
  expect(Object.keys(snapshot(layout)).filter((path) => basename(path).includes('change'))).toEqual([]);
  expect(readdirSync(dirname(layout.plist))).toEqual([basename(layout.plist)]);
});

test.each(
  [4, 5].flatMap((format) => ['no-start', 'killed-after-settings', 'killed-on-bridge'].map((name) => [format, name])),
)('format %i, %s, is not undone once the service has run with it', async (format, name) => {
  const { registry, launchd, layout, install, list } = await storedBy(format, name);
  const before = storedIn(layout);
  await launchd.reboot();
  registry.auth.keys.delete(ID);
  await registry.stop();
  await launchd.reboot();
  expect(await install()).toMatchObject(failsWith(/nothing was changed/));
  expect(storedIn(layout)).toEqual(before);

  await registry.start();
  await launchd.reboot();
  expect(await list()).toBe(200);
  expect(await list('PUT')).toBe(403);
});

test.each([4, 5])("format %i's record still says which login has worked", async (format) => {
  const { registry, install, run } = await storedBy(format, 'installed');
  await registry.stop();
  expect((await install(['--no-start'])).code).toBe(0);
  expect((await run(['start'])).code).toBe(0);
});

test('the key that a rotation by format 5 has replaced is refused, also once its file is gone', async () => {
  const { layout, install, firstInstall } = await storedBy(5, 'rotated');
  expect((await install()).code).toBe(0);
  expect(await firstInstall()).toMatchObject(failsWith(/has replaced the key node-1/));
  rmSync(join(layout.privateDir, 'key.pem'));
  expect(await firstInstall()).toMatchObject(failsWith(/has replaced the key node-1/));
});

test.each([1, 2, 3, 4, 5])('beside format %i, only install, stop and uninstall act', async (format) => {
  const { launchd, layout, run } = await storedBy(format, format === 2 ? 'new-key' : 'installed');
  await launchd.reboot();
  const before = snapshot(layout);
  const rotate = ['rotate', '--id', 'new', '--ttl', '1d'];
  for (const args of [['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'], ['reload'], ['restart'], rotate])
    expect(await run(args)).toMatchObject(failsWith(`version 0.${format}.0 is installed.*install --user.*or use`));
  expect((await run(['stop'])).code).toBe(0);
  expect(await run(['start'])).toMatchObject(failsWith(/is installed, and this is/));
  expect(snapshot(layout)).toEqual(before);
  expect((await run(['uninstall', '--user'])).code).toBe(0);
  expect(existsSync(layout.plist)).toBe(false);
});

test.each([1, 3, 5])('an upgrade of format %i that crashes leaves it as it was', async (format) => {
  const { launchd, layout, install, list } = await storedBy(format, 'installed');
  const before = snapshot(layout);
  await launchd.reboot();
  expect(await install([], {}, release('crashes'))).toMatchObject(failsWith(/previous installation is back/));
  expect(snapshot(layout)).toEqual(before);
  expect(await list()).toBe(200);
});
