// A command succeeds only on a node that works.
import { appendFileSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { deadUrl, failsWith } from '../../support/service.js';
import { installed, prepare } from '../../support/simulated-mac.js';
import { KEY, newKey, pem, tempFile, until } from '../../support/world.js';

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
    appendFileSync(layout.settings, 'ANKA_API_KEY_ID=next\n');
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

  test('no key is offered for deletion during an outage, as the one that takes its place may have been revoked', async () => {
    const { registry, run, layout } = await installed();
    const useKey = (id, file) => run(['config', 'set', `ANKA_API_KEY_ID=${id}`, `ANKA_API_KEY_FILE=${file}`]);
    const key = newKey();
    registry.auth.addKey('next', key);
    expect((await useKey('next', tempFile(pem(key)))).stdout).toContain('rm ');
    await registry.stop();
    const back = await useKey('node-1', join(layout.privateDir, 'key.pem'));
    expect(back.code).toBe(0);
    expect(back.stdout).not.toContain('rm ');
  });

  test('the old key is not offered for deletion while the new one is unproven', async () => {
    const { registry, run, layout } = await installed();
    await registry.stop();
    const { code, stdout } = await run(['config', 'set', `ANKA_API_KEY_FILE=${tempFile(pem(newKey()))}`]);
    expect(code).toBe(1);
    expect(stdout).toContain('Applied');
    expect(stdout).not.toContain('rm ');
    expect(existsSync(join(layout.privateDir, 'key.pem'))).toBe(true);
  });
});
