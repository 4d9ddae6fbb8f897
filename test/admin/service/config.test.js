import { appendFileSync, existsSync, readlinkSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { freePort } from '../../../scripts/lib/ports.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { formatSettingsFile } from '../../../src/shared/settings/settings-editor.ts';
import { isReady } from '../../support/command.js';
import { listenRaw, open, seedLayer, sha256, statusOf } from '../../support/http.js';
import { editSettings, failsWith, ROOT_TOKEN, snapshot } from '../../support/service.js';
import { installed, prepare, release } from '../../support/simulated-mac.js';
import {
  forwardedTo,
  ID,
  KEY,
  NO_GRACE,
  newKey,
  pem,
  startController,
  startRegistry,
  tempFile,
  tempFolder,
} from '../../support/world.js';

describe('config', () => {
  test('shows each setting and where it comes from, with secrets masked', async () => {
    const { firstInstall, run } = await prepare();
    await firstInstall(['--no-start', '--set', 'ANKA_PROXY_EGRESS_PROXY=http://me:hunter2@127.0.0.1:1']);
    const shell = { ANKA_ROOT_TOKEN: ROOT_TOKEN, ANKA_PROXY_CONTROLLER_KEY_ID: pem(KEY) };
    const json = await run(['config', '--json'], shell);
    const text = await run(['config'], shell);
    expect(JSON.parse(json.stdout).settings).toEqual(
      expect.arrayContaining([
        { name: 'ANKA_API_KEY_ID', value: ID, source: 'file' },
        { name: 'ANKA_PROXY_EGRESS_PROXY', value: 'http://(hidden)@127.0.0.1:1', source: 'file' },
        { name: 'ANKA_ROOT_TOKEN', value: '(hidden)', source: 'environment' },
        { name: 'ANKA_PROXY_OUTAGE_WAIT', value: '5m', source: 'default' },
      ]),
    );
    expect(text.stdout).toMatch(/From the file.*ANKA_API_KEY_ID=node-1.*does not see.*By default/s);
    expect(JSON.stringify([json, text])).not.toMatch(/hunter2|the-root-token|PRIVATE/);
  });

  test('set and unset apply without a restart, say what changes, and take nothing from the shell', async () => {
    const { run, list, health, layout, settings } = await installed();
    appendFileSync(layout.settings, '# mine\n');
    const { pid } = await health();
    const before = settings();
    const { code, stdout } = await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull'], {
      ANKA_PROXY_LOG_LEVEL: 'fatal',
    });
    expect(code).toBe(0);
    expect(stdout).toContain('ANKA_PROXY_REGISTRY_ACCESS: manage (default) -> pull');
    expect(await list('DELETE')).toBe(403);
    expect(settings()).toBe(`${before}ANKA_PROXY_REGISTRY_ACCESS=pull\n`);

    expect((await run(['config', 'unset', 'ANKA_PROXY_REGISTRY_ACCESS'])).code).toBe(0);
    expect(await list('DELETE')).toBe(404);
    expect(settings()).toEqual(before);
    expect((await health()).pid).toEqual(pid);
  });

  test('new servers take the next requests, while a running pull ends on the old one', async () => {
    const { registry, ports, run, list } = await installed();
    const next = await startRegistry();
    const controller = await startController();
    const { path, hash } = await seedLayer(registry, 20 * MiB);
    const pull = await open(ports.registry + path);
    const urls = [`ANKA_PROXY_REGISTRY_URL=${next.url}`, `ANKA_PROXY_CONTROLLER_URL=${controller.url}`];
    expect((await run(['config', 'set', ...urls, 'ANKA_PROXY_QUEUE_EXTRAS=status'])).code).toBe(0);
    expect(await list()).toBe(200);
    expect(forwardedTo(next).length).toBe(1);
    expect(await statusOf(`${ports.queue}/api/v1/status`)).toBe(200);
    expect(await sha256(pull)).toBe(hash);
  });

  test('what would not work changes nothing', async () => {
    const { registry, run, layout, launchd } = await installed();
    const before = snapshot(layout);
    for (const [assignment, code, cause] of [
      ['ANKA_REGISTRY_ACCESS=pull', 78, /did you mean ANKA_PROXY_REGISTRY_ACCESS/],
      ['NODE_OPTIONS=--inspect', 64, /not a setting/],
      ['pull', 64, /NAME=value/],
      ['ANKA_PROXY_REGISTRY_ACCESS=all', 78, /ANKA_PROXY_REGISTRY_ACCESS/],
      ['ANKA_API_KEY_ID=', 78, /ANKA_API_KEY_ID is not set/],
      ['ANKA_API_KEY_ID=nobody', 1, /refused id nobody/],
      [`ANKA_PROXY_REGISTRY_URL=${registry.url},http://127.0.0.1:${await freePort()}`, 1, /refused the connection/],
      [`ANKA_PROXY_OPS_LISTEN=${await listenRaw()}`, 1, /not available/],
      [`ANKA_PROXY_LOG_FILE=${tempFolder()}`, 1, /cannot be written/],
    ]) {
      expect(await run(['config', 'set', assignment])).toMatchObject({ code, stderr: expect.stringMatching(cause) });
      expect(snapshot(layout)).toEqual(before);
    }
    expect(launchd.calls.join()).not.toMatch(/bootout|kill/);
  });

  test('a service that does not work can still be changed', async () => {
    const { registry, run, list, settings } = await installed([], NO_GRACE);
    await registry.stop();
    await list();
    expect(await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=debug'])).toMatchObject({
      code: 0,
      stdout: expect.stringContaining('not ready'),
    });
    expect(settings()).toContain('LOG_LEVEL=debug');
  });

  test('during an outage, only a new login is refused', async () => {
    const { registry, run, settings } = await installed();
    await registry.stop();
    expect(await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull'])).toMatchObject({ code: 0, stderr: '' });
    expect(await run(['restart', '--now'])).toMatchObject({ code: 0, stdout: expect.stringContaining('Restarted') });
    const { code, stderr } = await run(['config', 'set', 'ANKA_API_KEY_ID=later']);
    expect(code).toBe(1);
    expect(stderr).toContain('nothing was changed');
    expect(settings()).not.toContain('later');
  });

  test('a new key is proven also while the service is stopped', async () => {
    const { firstInstall, run, layout } = await prepare();
    await firstInstall(['--no-start']);
    const before = snapshot(layout);
    expect(await run(['config', 'set', `ANKA_API_KEY_FILE=${tempFile(pem(newKey()))}`])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('does not match id'),
    });
    expect(snapshot(layout)).toEqual(before);
  });

  test('a reload names what has changed, and keeps the session', async () => {
    const { registry, run, launchd } = await installed();
    const { hands } = registry.auth;
    await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn']);
    expect(launchd.lines).toContainEqual(expect.objectContaining({ changed: ['ANKA_PROXY_LOG_LEVEL'] }));
    expect(registry.auth.hands).toBe(hands);
  });

  test('a secret that was pasted in the wrong place is not printed', async () => {
    const { firstInstall, run, layout, registry } = await prepare();
    await firstInstall(['--no-start']);
    const keyString = KEY.export({ type: 'pkcs1', format: 'der' }).toString('base64');
    const wrong = {
      ANKA_PROXY_CA_FILE: 'hunter2',
      ANKA_API_KEY_ID: 'hunter2',
      ANKA_PROXY_REGISTRY_URL: 'hunter2',
      ANKA_API_KEY_FILE: keyString,
    };
    const right = [
      `ANKA_API_KEY_ID=${ID}`,
      `ANKA_PROXY_REGISTRY_URL=${registry.url}`,
      `ANKA_API_KEY_FILE=${tempFile(pem(KEY))}`,
    ];
    appendFileSync(layout.settings, formatSettingsFile(wrong));
    const outputs = [
      await run(['doctor']),
      await run(['config', 'set', pem(KEY)]),
      await run(['restart', '--token=hunter2']),
    ];
    outputs.push(await run(['config', 'set', ...right, 'ANKA_PROXY_CA_FILE=']));
    expect(outputs.map(({ code }) => code)).toEqual([78, 64, 64, 0]);
    for (const secret of ['hunter2', keyString.slice(10, 40)]) expect(JSON.stringify(outputs)).not.toContain(secret);
  });

  test('a settings file that is a link stays one, and can be edited and reloaded', async () => {
    const { run, install, layout, settings, list } = await installed();
    const real = tempFile(settings());
    rmSync(layout.settings);
    symlinkSync(real, layout.settings);
    const refused = await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull']);
    expect(refused).toMatchObject(failsWith(/is a symbolic link; edit ANKA_PROXY_REGISTRY_ACCESS/));
    appendFileSync(real, 'ANKA_PROXY_REGISTRY_ACCESS=pull\n');
    expect((await install(['--wait', '1ms'], {}, release('crashes'))).code).toBe(1);
    expect((await run(['reload'])).code).toBe(0);
    expect((await install([], {}, release())).code).toBe(0);
    expect(readlinkSync(layout.settings)).toBe(real);
    expect(await list('PUT')).toBe(403);
  });

  test.each(['ANKA_PROXY_LOG_LEVEL=loud', 'ANKA_PROXY_CA_FILE=hunter2'])(
    'get fails on %s, but not on the others',
    async (line) => {
      const { firstInstall, run, layout } = await prepare();
      await firstInstall(['--no-start']);
      editSettings(layout, `${line}`);
      const [name] = line.split('=');
      expect(await run(['config', 'get', name])).toEqual({
        code: 78,
        stdout: '',
        stderr: expect.stringContaining(name),
      });
      expect(await run(['config', 'get', 'ANKA_API_KEY_ID'])).toMatchObject({ code: 0, stdout: `${ID}\n` });
    },
  );

  test('a switch to a key command says that the key is still on disk', async () => {
    const { run, layout } = await installed();
    const { code, stdout } = await run(['config', 'set', `ANKA_API_KEY_COMMAND=cat ${tempFile(pem(KEY))}`]);
    expect(code).toBe(0);
    expect(stdout).toMatch(/No longer used.*\n {2}rm '.*key.pem'/);
    expect(existsSync(join(layout.privateDir, 'key.pem'))).toBe(true);
  });

  test('a new listen address restarts the service', async () => {
    const { run } = await installed();
    const port = await freePort();
    expect((await run(['config', 'set', `ANKA_PROXY_OPS_LISTEN=${port}`])).stdout).toContain('Restarted, and ready');
    expect(await isReady({ ops: `http://127.0.0.1:${port}` })).toBe(true);
  });
});
