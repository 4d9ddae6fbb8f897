// A change is judged by what the service has in force.
import { appendFileSync, chmodSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { freePort } from '../../../scripts/lib/ports.ts';
import { deadUrl, disturbances, editSettings, flat, ROOT_TOKEN, snapshot } from '../../support/service.js';
import { installed, prepare } from '../../support/simulated-mac.js';
import { ID, KEY, newKey, pem, startController, tempFile, until } from '../../support/world.js';

describe('what is in force', () => {
  test('an edit shows in config and doctor until it is reloaded, and a comment does not', async () => {
    const { run, layout } = await installed();
    appendFileSync(layout.settings, '# Ask ops first.\n');
    expect((await run(['config'])).stderr).toBe('');
    editSettings(layout, 'ANKA_PROXY_REGISTRY_ACCESS=pull');
    expect((await run(['config', 'get', 'ANKA_PROXY_REGISTRY_ACCESS'])).stderr).toContain('a reload is due');
    expect(JSON.parse((await run(['config', '--json'])).stdout).reloadDue).toBe(true);
    expect(flat((await run(['doctor'])).stdout)).toContain('a reload is due');
    await run(['reload']);
    expect((await run(['config'])).stderr).toBe('');
  });

  test.each([
    ['is written again', (path) => writeFileSync(path, readFileSync(path))],
    ['gets a chmod', (path) => chmodSync(path, 0o400)],
  ])('a key file that %s does not bring an edit into force', async (_, touch) => {
    const { layout, health, list } = await installed();
    editSettings(layout, `ANKA_PROXY_REGISTRY_URL=${await deadUrl()}`);
    const { inForce } = await health();
    touch(join(layout.privateDir, 'key.pem'));
    await until(async () => (await health()).reloads > 0);
    expect((await health()).inForce).toEqual(inForce);
    expect(await list()).toBe(200);
  });

  test('a new key is read although the settings file is not valid, and that failed reload still shows', async () => {
    const { registry, launchd, layout, health } = await installed();
    editSettings(layout, 'ANKA_PROXY_LOG_LEVEL=loud');
    launchd.hangUp();
    await until(async () => (await health()).reloadError);
    const key = newKey();
    registry.auth.addKey(ID, key);
    writeFileSync(join(layout.privateDir, 'key.pem'), pem(key));
    await until(() => launchd.lines.some(({ msg }) => msg === 'new credentials took over'));
    expect((await health()).reloadError).toContain('ANKA_PROXY_LOG_LEVEL');
  });

  test('the log speaks of new credentials only where they are new', async () => {
    const controller = await startController();
    const { run, launchd } = await installed(['--controller', controller.url]);
    const tookOver = () => launchd.lines.filter(({ msg }) => /took over/.test(msg)).map(({ service }) => service);
    await run(['config', 'set', 'ANKA_API_KEYS_SESSION_TTL=4m']);
    expect(tookOver()).toEqual([]);
    expect(launchd.lines).toContainEqual(expect.objectContaining({ changed: ['ANKA_API_KEYS_SESSION_TTL'] }));
    controller.auth.addKey('own', KEY);
    await run(['config', 'set', 'ANKA_PROXY_CONTROLLER_KEY_ID=own']);
    expect(tookOver()).toEqual(['controller']);
  });

  test('health holds nothing from which a password could be guessed', async () => {
    const { registry, install, ports, layout, health } = await prepare();
    await install(['--registry', registry.url, '--set', `ANKA_ROOT_TOKEN=${ROOT_TOKEN}`], ports.env);
    const first = (await health()).inForce;
    rmSync(layout.record);
    await install();
    const second = (await health()).inForce;
    // The settings are the same, so only the private key can have changed the digests.
    expect(second.settings).not.toBe(first.settings);
    expect(second.logins.registry).not.toBe(first.logins.registry);
    expect(JSON.stringify(await health())).not.toContain(JSON.parse(readFileSync(layout.record)).digestKey);
  });

  test.each([
    ['damaged', '{"digestKey":'],
    ['of another shape', '{"digestKey":7,"logins":{},"confirmedSettings":[]}'],
  ])('a record that is %s is made again', async (_, text) => {
    const { run, install, layout } = await installed();
    writeFileSync(layout.record, text);
    expect((await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'])).code).toBe(0);
    expect((await install()).stdout).toContain('Nothing to change');
  });
});

describe('the same command twice', () => {
  test('changes nothing, and says so', async () => {
    const { run, firstInstall, launchd, layout } = await installed(['--set', 'ANKA_PROXY_LOG_LEVEL=warn']);
    const before = snapshot(layout);
    const nothing = { code: 0, stdout: 'Nothing to change. The service is ready.\n' };
    expect(await firstInstall()).toMatchObject(nothing);
    expect(await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'])).toMatchObject(nothing);
    expect(await run(['config', 'unset', 'ANKA_PROXY_ALLOW_HOSTS'])).toMatchObject(nothing);
    expect(disturbances(launchd)).toEqual([]);
    expect(snapshot(layout)).toEqual(before);
  });

  test('install --config makes the node match the file, also after a move and once the old key is gone', async () => {
    const { registry, install, layout, ports, list } = await installed(['--set', 'ANKA_PROXY_REGISTRY_ACCESS=pull']);
    const key = newKey();
    registry.auth.addKey('next', key);
    const lines = [
      `ANKA_PROXY_REGISTRY_URL=${registry.url}`,
      `ANKA_PROXY_REGISTRY_LISTEN=${ports.env.ANKA_PROXY_REGISTRY_LISTEN}`,
      `ANKA_PROXY_OPS_LISTEN=${await freePort()}`,
      'ANKA_API_KEY_ID=next',
      `ANKA_API_KEY_FILE=${tempFile(pem(key))}`,
    ];
    const flags = ['--json', '--config', tempFile(lines.join('\n'))];
    expect(JSON.parse((await install(flags)).stdout)).toMatchObject({ changed: true, ready: true });
    expect(await list('DELETE')).toBe(404);
    rmSync(join(layout.privateDir, 'key.pem'));
    expect(JSON.parse((await install(flags)).stdout)).toEqual({
      changed: false,
      ready: true,
      differences: [],
      warnings: [],
    });
  });
});

describe('--json and --dry-run', () => {
  const NARROW = ['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull', '--json'];

  test('a dry run reports what the real command then does, and writes nothing', async () => {
    const { run, launchd, layout } = await installed();
    const before = snapshot(layout);
    const result = {
      changed: true,
      ready: true,
      differences: ['ANKA_PROXY_REGISTRY_ACCESS: manage (default) -> pull'],
      warnings: [],
    };
    expect(JSON.parse((await run([...NARROW, '--dry-run'])).stdout)).toEqual(result);
    expect(snapshot(layout)).toEqual(before);
    expect(disturbances(launchd)).toEqual([]);
    expect(JSON.parse((await run(NARROW)).stdout)).toEqual(result);
    expect(JSON.parse((await run([...NARROW, '--dry-run'])).stdout).changed).toBe(false);
  });

  test('a placed file counts as a change', async () => {
    const { install, layout, list } = await installed();
    editSettings(layout, 'ANKA_PROXY_REGISTRY_ACCESS=pull');
    const result = { changed: true, differences: ['ANKA_PROXY_REGISTRY_ACCESS: manage (default) -> pull'] };
    expect(JSON.parse((await install(['--json'])).stdout)).toMatchObject(result);
    expect(await list('DELETE')).toBe(403);
  });

  test.each([
    ['ANKA_API_KEY_ID=nobody', 1],
    ['ANKA_PROXY_LOG_LEVEL=loud', 78],
  ])('%s fails with one object too', async (assignment, expectedCode) => {
    const { run } = await installed();
    const { code, stdout } = await run(['config', 'set', assignment, '--json', '--dry-run']);
    expect(code).toBe(expectedCode);
    expect(JSON.parse(stdout)).toEqual({
      changed: false,
      ready: true,
      differences: [],
      warnings: [],
      error: expect.any(String),
    });
  });
});

test('a whole key in the place of its path can be corrected', async () => {
  const { run, layout } = await installed();
  editSettings(layout, `ANKA_API_KEY_FILE=${Buffer.from(pem(KEY)).toString('base64')}`);
  const { code, stdout } = await run(['config', 'set', `ANKA_API_KEY_FILE=${tempFile(pem(KEY))}`]);
  expect(code).toBe(0);
  expect(stdout).not.toContain('LS0t');
});
