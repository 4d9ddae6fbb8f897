// A line that an earlier release accepted, or that someone has typed, never locks the operator out.
import { appendFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { snapshot } from '../../support/service.js';
import { installed, release } from '../../support/simulated-mac.js';

describe.each([
  ['a misspelt name', 'ANKA_PROXY_REGISTRY_ACOUNTS=root', 'ANKA_PROXY_REGISTRY_ACOUNTS='],
  ['an empty list', 'ANKA_PROXY_REGISTRY_ACCOUNTS=', 'ANKA_PROXY_REGISTRY_ACCOUNTS='],
  ['two values', 'ANKA_PROXY_LOG_LEVEL=warn\nANKA_PROXY_LOG_LEVEL=debug', 'ANKA_PROXY_LOG_LEVEL=debug'],
  ['a # in a value', 'ANKA_PROXY_KEYSTORE_PASSWORD=my pass#1', 'ANKA_PROXY_KEYSTORE_PASSWORD=my pass#1'],
])('stored settings with %s', (_, lines, cure) => {
  async function storedWithMistake() {
    const mac = await installed();
    appendFileSync(mac.layout.settings, `# Ask ops first.\n${lines}\n`);
    return mac;
  }

  test('refuse an upgrade, with a cure that works', async () => {
    const { install, layout, settings } = await storedWithMistake();
    const before = snapshot(layout);
    expect(await install([], {}, release())).toMatchObject({
      code: 78,
      stderr: expect.stringContaining('install --set'),
    });
    expect(snapshot(layout)).toEqual(before);
    expect((await install(['--set', cure], {}, release())).code).toBe(0);
    expect(settings()).toContain('# Ask ops first.');
  });

  test('are mended before the new program is put in place', async () => {
    const { install, layout, launchd } = await storedWithMistake();
    const killAt = (_from, to) => to === layout.program;
    expect((await install(['--set', cure], {}, { ...release(), killAt })).code).toBe(null);
    await expect(launchd.readJob()).resolves.toBeDefined();
  });

  test('can be mended by config set, or config unset', async () => {
    const { run } = await storedWithMistake();
    expect((await run(['config', 'set', 'ANKA_PROXY_DRAIN_TIMEOUT=1s'])).code).toBe(78);
    const args = cure.endsWith('=') ? ['unset', cure.slice(0, -1)] : ['set', cure];
    expect((await run(['config', ...args])).code).toBe(0);
    expect((await run(['restart'])).code).toBe(0);
  });

  test('keep neither stop nor uninstall from working', async () => {
    const { run, launchd, settings } = await storedWithMistake();
    const before = settings();
    expect((await run(['stop'])).code).toBe(0);
    expect(launchd.job).toBeUndefined();
    expect((await run(['uninstall', '--user'])).code).toBe(0);
    expect(settings()).toBe(before);
  });
});

test('a refusal names only the mistakes that are left, and the command that can mend them', async () => {
  const { install, run, layout } = await installed();
  appendFileSync(layout.settings, 'ANKA_REGISTRY_ACCESS=pull\nANKA_PROXY_QUEUE_ACCOUNTS=\n');
  const { code, stderr } = await install(['--set', 'ANKA_REGISTRY_ACCESS='], {}, release());
  expect(code).toBe(78);
  expect(stderr).toContain('ANKA_PROXY_QUEUE_ACCOUNTS is empty');
  expect(stderr).not.toMatch(/ANKA_REGISTRY_ACCESS|config set/);
  expect((await run(['restart'])).stderr).toContain('`config set`');
});
