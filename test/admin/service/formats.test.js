// What each released version has stored opens whole. test/external/releases.test.js does the same with the real programs.
import { cpSync, existsSync, readdirSync, readlinkSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { VERSION } from '../../../src/shared/version.ts';
import { NEXT_KEY, restoreFixture } from '../../support/fixtures.js';
import { failsWith, snapshot } from '../../support/service.js';
import { prepare, REFUSED_CHANGE, release } from '../../support/simulated-mac.js';
import { ID } from '../../support/world.js';

async function storedBy(format, name) {
  const mac = await prepare({ homePrefix: 'anka-test-' });
  mac.registry.auth.addKey('next', NEXT_KEY);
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
])('format %i, %s, is upgraded and keeps all that it holds', async (format, name, keyId) => {
  const { layout, install, list, health } = await storedBy(format, name);
  const before = storedIn(layout);
  const { code, stdout, stderr } = await install();
  expect(code).toBe(0);
  expect(stdout).toContain(`version: 0.${format}.0 -> ${VERSION}`);
  expect(stderr.includes('an earlier command')).toBe(/killed|no-start/.test(name));
  expect(storedIn(layout)).toEqual(before);
  expect((await health()).upstreams[0].keyId).toBe(keyId);
  expect(await list()).toBe(200);
  expect(await list('DELETE')).toBe(403);

  expect(readlinkSync(layout.program)).toBe(`programs/${VERSION}`);
  expect(readdirSync(layout.programs)).toHaveLength(1);
  expect(Object.keys(snapshot(layout)).filter((path) => basename(path).includes('change'))).toEqual([]);
  expect(readdirSync(dirname(layout.plist))).toEqual([basename(layout.plist)]);
});

test.each(['no-start', 'killed-after-settings', 'killed-on-bridge'])(
  'format 4, %s, is not undone once the service has run with it',
  async (name) => {
    const { registry, launchd, layout, run, list } = await storedBy(4, name);
    const before = storedIn(layout);
    await launchd.reboot();
    registry.auth.keys.delete(ID);
    await registry.stop();
    await launchd.reboot();
    expect(await run(REFUSED_CHANGE)).toMatchObject(failsWith(/nothing was changed/));
    expect(storedIn(layout)).toEqual(before);

    await registry.start();
    await launchd.reboot();
    expect(await list()).toBe(200);
    expect(await list('PUT')).toBe(403);
  },
);

test("format 4's record still says which login has worked", async () => {
  const { registry, run } = await storedBy(4, 'installed');
  await registry.stop();
  expect((await run(['restart'])).code).toBe(0);
});

test('a service that version 0.2 left unloaded and without a program is started by any change', async () => {
  const { layout, run, list } = await storedBy(2, 'killed-without-program');
  const sameCode = release();
  cpSync(`${layout.program}.change-old`, sameCode.root, { recursive: true });
  expect((await run(['config', 'unset', 'ANKA_PROXY_ALLOW_HOSTS'], {}, sameCode)).code).toBe(0);
  expect(await list()).toBe(200);
  expect(existsSync(join(layout.home, 'change.json'))).toBe(false);
});

test.each([1, 3])('an upgrade of format %i that crashes leaves it as it was', async (format) => {
  const { launchd, layout, install, list } = await storedBy(format, 'installed');
  const before = snapshot(layout);
  await launchd.reboot();
  expect(await install([], {}, release('crashes'))).toMatchObject(failsWith(/previous installation is back/));
  expect(snapshot(layout)).toEqual(before);
  expect(await list()).toBe(200);
});
