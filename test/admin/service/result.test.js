import { describe, expect, test } from 'vitest';
import { deadUrl, editSettings, failsWith } from '../../support/service.js';
import { installed, prepare } from '../../support/simulated-mac.js';
import { KEY, newKey, pem, startRegistry, tempFile, until } from '../../support/world.js';

describe('exit 0 means that it works', () => {
  test('a first installation with a dead URL fails each time', async () => {
    const { firstInstall, run } = await prepare();
    const flags = ['--registry', await deadUrl(), '--wait', '100ms'];
    const unproven = failsWith(/not known to work/);
    expect(await firstInstall(flags)).toMatchObject(unproven);
    expect(await firstInstall(flags)).toMatchObject(unproven);
    expect(await firstInstall([...flags, '--dry-run'])).toMatchObject(unproven);
    expect(await run(['restart'])).toMatchObject(unproven);
  });

  test('a login that has worked is remembered through restarts in an outage', async () => {
    const { registry, run, list } = await installed();
    await registry.stop();
    expect((await run(['restart'])).code).toBe(0);
    expect((await run(['restart'])).code).toBe(0);
    expect((await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull'])).code).toBe(0);
    expect(await list('DELETE')).toBe(403);
  });

  test('so is one that only a bare SIGHUP has brought in', async () => {
    const { registry, run, launchd, layout, health } = await installed();
    registry.auth.addKey('next', KEY);
    editSettings(layout, 'ANKA_API_KEY_ID=next');
    launchd.hangUp();
    await until(async () => (await health()).upstreams[0].keyId === 'next');
    await registry.stop();
    expect((await run(['restart'])).code).toBe(0);
  });

  test('access can be narrowed on a node whose key is refused, but that is no success', async () => {
    const { registry, run, list, launchd } = await installed();
    registry.auth.keys.clear();
    await launchd.reboot();
    expect(await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull'])).toMatchObject(failsWith(/cannot log in/));
    expect(await list('DELETE')).toBe(403);
  });

  test('a change whose file is edited before the service reads it is no success', async () => {
    const { run, layout } = await installed();
    const killAt = (call) => void (call === 'kill' && editSettings(layout, 'ANKA_PROXY_LOG_LEVEL=debug'));
    const result = await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'], {}, { killAt });
    expect(result).toMatchObject(failsWith(/edited meanwhile/));
  });

  test('no key is offered for deletion until the one that takes its place works at every server', async () => {
    const { registry, firstInstall, run } = await prepare();
    const replica = await startRegistry();
    await firstInstall(['--registry', `${registry.url},${replica.url}`]);
    await replica.stop();
    const key = newKey();
    registry.auth.addKey('next', key);
    const { code, stdout } = await run([
      'config',
      'set',
      'ANKA_API_KEY_ID=next',
      `ANKA_API_KEY_FILE=${tempFile(pem(key))}`,
    ]);
    expect(code).toBe(0);
    expect(stdout).not.toContain('rm ');
  });
});
