// A command's inputs are what the operator gave it, and not what lies in the shell or in an old provisioning script.
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { formatSettingsFile } from '../../../src/shared/settings/settings-editor.ts';
import { VERSION } from '../../../src/shared/version.ts';
import { editSettings, failsWith, ROOT_TOKEN, snapshot } from '../../support/service.js';
import { installed, prepare, release } from '../../support/simulated-mac.js';
import { ID, KEY, KEY_ENV, newKey, pem, startRegistry, tempFile } from '../../support/world.js';

const WITH_TOKEN = { ANKA_ROOT_TOKEN: ROOT_TOKEN };
const OTHER_KEY = newKey();

const rotate = ({ run }, id) => run(['rotate', '--id', id, '--ttl', '90d'], WITH_TOKEN);
const keyIdOf = async ({ health }) => (await health()).upstreams[0].keyId;

describe('the shell', () => {
  test('gives an installed node nothing, with or without --config, and that is said', async () => {
    const mac = await installed(['--set', 'ANKA_PROXY_REGISTRY_ACCESS=pull']);
    const elsewhere = await startRegistry();
    mac.registry.auth.addKey('mine', OTHER_KEY);
    const shell = {
      ANKA_API_KEY_ID: 'mine',
      ANKA_API_KEY_FILE: tempFile(pem(OTHER_KEY)),
      ANKA_PROXY_REGISTRY_URL: elsewhere.url,
      ANKA_PROXY_REGISTRY_ACCESS: 'manage',
      http_proxy: elsewhere.url,
      ...WITH_TOKEN,
    };
    const before = mac.settings();
    for (const flags of [[], ['--config', tempFile(before)]]) {
      const { code, stderr } = await mac.install(flags, shell, release());
      expect(code).toBe(0);
      expect(stderr).toMatch(/takes nothing from the shell.*ANKA_API_KEY_ID/);
    }
    for (const args of [['reload'], ['restart'], ['config', 'unset', 'ANKA_PROXY_ALLOW_HOSTS']])
      expect((await mac.run(args, shell)).code).toBe(0);
    expect(mac.settings()).toBe(before);
    expect((await mac.run(['rotate', '--id', 'next', '--ttl', '1d'], shell)).code).toBe(0);
    expect(elsewhere.requests).toEqual([]);
  });

  test('gives a first installation only what --config leaves open', async () => {
    const mac = await prepare();
    mac.registry.auth.addKey('mine', OTHER_KEY);
    const stated = { ...KEY_ENV, ANKA_PROXY_REGISTRY_URL: mac.registry.url, ANKA_PROXY_REGISTRY_ACCESS: 'pull' };
    const own = { ANKA_API_KEY_ID: 'mine', ANKA_API_KEY_FILE: tempFile(pem(OTHER_KEY)) };
    const shell = { ...mac.ports.env, ...own, ANKA_PROXY_REGISTRY_ACCESS: 'manage' };
    expect((await mac.install(['--config', tempFile(formatSettingsFile(stated))], shell)).code).toBe(0);
    expect(await keyIdOf(mac)).toBe(ID);
    expect(await mac.list('PUT')).toBe(403);
  });

  test('never gives a first installation the root token, but --set and --config do', async () => {
    const { registry, ports, install, run, settings, HOME } = await prepare();
    const flags = ['--registry', registry.url];
    const refused = await install(flags, { ...ports.env, ...WITH_TOKEN });
    expect(refused).toMatchObject({
      code: 78,
      stderr: expect.stringMatching(/not taken from the shell.*KEY_FILE is not set/s),
    });
    expect(readdirSync(HOME)).toEqual([]);
    expect(registry.requests).toEqual([]);
    for (const source of [
      ['--set', `ANKA_ROOT_TOKEN=${ROOT_TOKEN}`],
      ['--config', tempFile(formatSettingsFile(WITH_TOKEN))],
    ]) {
      expect((await install([...flags, ...source], ports.env)).code).toBe(0);
      expect(settings()).toContain(ROOT_TOKEN);
      await run(['uninstall', '--user', '--purge']);
    }
  });
});

describe('the first line of a provisioning script', () => {
  test('cannot undo a rotation, also after the key has changed again, until `config set` goes back', async () => {
    const mac = await installed();
    const { registry, ports, layout, install, run, firstInstall } = mac;
    const config = tempFile(formatSettingsFile({ ...KEY_ENV, ...ports.env, ANKA_PROXY_REGISTRY_URL: registry.url }));
    const refused = failsWith(/nothing was changed, as `rotate` has replaced the key node-1.*config set/);
    await rotate(mac, 'second');
    rmSync(join(layout.privateDir, 'key.pem'));
    const before = snapshot(layout);
    expect(await firstInstall()).toMatchObject(refused);
    expect(await install(['--config', config])).toMatchObject(refused);
    expect(snapshot(layout)).toEqual(before);

    registry.auth.addKey('third', OTHER_KEY);
    expect((await install(['--key-id', 'third', '--key-file', tempFile(pem(OTHER_KEY))])).code).toBe(0);
    expect(await firstInstall()).toMatchObject(refused);
    expect(
      (await run(['config', 'set', `ANKA_API_KEY_ID=${ID}`, `ANKA_API_KEY_FILE=${tempFile(pem(KEY))}`])).code,
    ).toBe(0);
    expect((await firstInstall()).code).toBe(0);
    expect(await keyIdOf(mac)).toBe(ID);
  });

  test('cannot undo it by a settings file that MDM places again', async () => {
    const mac = await installed();
    const placed = mac.settings();
    await rotate(mac, 'second');
    writeFileSync(mac.layout.settings, placed);
    expect(await mac.install()).toMatchObject(failsWith(/has replaced the key node-1/));
    expect(await keyIdOf(mac)).toBe('second');
  });

  test('cannot bring back a root token that a rotation has replaced', async () => {
    const mac = await prepare();
    const lines = { ...mac.ports.env, ...WITH_TOKEN, ANKA_PROXY_REGISTRY_URL: mac.registry.url };
    const flags = ['--config', tempFile(formatSettingsFile(lines))];
    await mac.install(flags);
    await mac.run(['rotate', '--id', 'next', '--ttl', '1d', '--group', ''], WITH_TOKEN);
    expect(await mac.install(flags)).toMatchObject(failsWith(/has replaced that credential/));
  });

  test('cannot undo an upgrade, without --downgrade', async () => {
    const { install, firstInstall, layout } = await installed();
    const manifest = () => JSON.parse(readFileSync(join(layout.program, 'dist/manifest.json')));
    await install([], {}, release('none', '0.100.0'));
    expect(await firstInstall()).toMatchObject(failsWith(/version 0.100.0 is installed.*--downgrade/));
    expect(manifest().version).toBe('0.100.0');
    expect((await firstInstall(['--downgrade'])).code).toBe(0);
    expect(manifest().version).toBe(VERSION);
  });

  test('needs no --downgrade to replace a release candidate with its release', async () => {
    const { install, firstInstall } = await installed();
    await install([], {}, release('none', `${VERSION}-rc.1`));
    expect(await firstInstall()).toMatchObject({ code: 0, stdout: expect.stringContaining(`-rc.1 -> ${VERSION}`) });
  });

  test('says where to point Anka only until that has been said', async () => {
    const { registry, install, firstInstall } = await prepare();
    await registry.stop();
    expect((await firstInstall(['--wait', '1ms'])).stdout).not.toContain('Point Anka');
    await registry.start();
    expect((await firstInstall()).stdout).toContain('Point Anka');
    expect((await install([], {}, release())).stdout).not.toContain('Point Anka');
  });
});

describe('rotate', () => {
  test('cannot be repeated once a later one has replaced its key', async () => {
    const mac = await installed();
    await rotate(mac, 'second');
    expect((await rotate(mac, 'second')).stdout).toContain('Nothing to change');
    await rotate(mac, 'third');
    expect(await rotate(mac, 'second')).toMatchObject(failsWith(/a later rotation has replaced second/));
    expect(await keyIdOf(mac)).toBe('third');
  });

  test('leaves a key that a command supplies in its store', async () => {
    const mac = await installed();
    await mac.run(['config', 'set', `ANKA_API_KEY_COMMAND=cat ${tempFile(pem(KEY))}`]);
    const before = snapshot(mac.layout);
    expect(await rotate(mac, 'next')).toMatchObject(failsWith(/ANKA_API_KEY_COMMAND supplies.*enroll.*secret store/));
    expect(snapshot(mac.layout)).toEqual(before);
    expect(mac.registry.auth.keys.has('next')).toBe(false);
  });

  test.each(['CONTROLLER_URL', 'EGRESS_PROXY'])('sends nothing to a %s that is only in the file', async (name) => {
    const mac = await installed();
    const elsewhere = await startRegistry();
    editSettings(mac.layout, `ANKA_PROXY_${name}=${elsewhere.url}`);
    expect(await rotate(mac, 'next')).toMatchObject(failsWith(/which the service does not use.*reload/));
    expect(elsewhere.requests).toEqual([]);
  });
});

test('a key that names itself needs no id in install, config set and rotate', async () => {
  const mac = await prepare();
  const { registry, ports, layout, install, run, settings } = mac;
  const named = (id, key) => tempFile(`${pem(key)}Id: ${id}\n`);
  registry.auth.addKey(ID, KEY, ['nodes']);
  expect((await install(['--registry', registry.url, '--key-file', named(ID, KEY)], ports.env)).code).toBe(0);
  expect(settings()).not.toContain('KEY_ID');
  expect(await keyIdOf(mac)).toBe(ID);

  expect((await rotate(mac, 'second')).stdout).toContain(`no longer uses ${ID}`);
  expect(readFileSync(join(layout.privateDir, 'uak-second.pem'), 'utf8')).toContain('\nId: second\n');
  expect(settings()).not.toContain('KEY_ID');
  expect(await keyIdOf(mac)).toBe('second');
  expect(registry.auth.keys.get('second').groups).toEqual(['nodes']);
  expect(await install(['--key-file', named(ID, KEY)])).toMatchObject(failsWith(/has replaced the key/));

  registry.auth.addKey('third', OTHER_KEY);
  expect((await run(['config', 'set', `ANKA_API_KEY_FILE=${named('third', OTHER_KEY)}`])).code).toBe(0);
  expect(await keyIdOf(mac)).toBe('third');
  registry.auth.addKey('stated', OTHER_KEY);
  const both = ['ANKA_API_KEY_ID=stated', `ANKA_API_KEY_STRING=${pem(OTHER_KEY)}Id: third`];
  expect((await run(['config', 'set', ...both])).code).toBe(0);
  expect(await keyIdOf(mac)).toBe('stated');
});

test('a node follows the Id: line of the key file that `rotate` has written, when that file is replaced', async () => {
  const mac = await prepare();
  const { registry, ports, layout, install } = mac;
  await install(['--registry', registry.url, '--key-file', tempFile(`${pem(KEY)}Id: ${ID}\n`)], ports.env);
  await rotate(mac, 'second');
  registry.auth.addKey('third', OTHER_KEY);
  writeFileSync(join(layout.privateDir, 'uak-second.pem'), `${pem(OTHER_KEY)}Id: third\n`);
  await expect.poll(() => keyIdOf(mac)).toBe('third');
});

test('a name that is no setting fails with an object that says whether the service is ready', async () => {
  const { run } = await installed();
  const { code, stdout } = await run(['config', 'set', 'ANKA_PROXY_MISSPELT=x', '--json']);
  expect(code).not.toBe(0);
  expect(JSON.parse(stdout)).toMatchObject({ changed: false, ready: true });
});

test('a reload names the settings that an edit has changed', async () => {
  const { run, layout, launchd } = await installed();
  editSettings(layout, 'ANKA_PROXY_LOG_LEVEL=warn');
  expect((await run(['reload'])).stdout).toContain('ANKA_PROXY_LOG_LEVEL: info (default) -> warn');
  // Only a command keeps a copy of the settings that the service runs.
  editSettings(layout, 'ANKA_PROXY_LOG_LEVEL=error');
  await launchd.reboot();
  editSettings(layout, 'ANKA_PROXY_LOG_LEVEL=debug');
  expect((await run(['reload'])).stdout).toContain('edited since the service read it');
});
