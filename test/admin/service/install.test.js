import { execFileSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { answer } from '../../../scripts/lib/faults.ts';
import { stableNodePath } from '../../../src/admin/service/installed/program.ts';
import { layoutOf } from '../../../src/shared/installation/layout.ts';
import { formatSettingsFile } from '../../../src/shared/settings/settings-editor.ts';
import { VERSION } from '../../../src/shared/version.ts';
import { isReady } from '../../support/command.js';
import { listenRaw } from '../../support/http.js';
import { editSettings, failsWith, flat, snapshot } from '../../support/service.js';
import { installed, prepare, release } from '../../support/simulated-mac.js';
import { KEY, KEY_ENV, newKey, pem, startProxy, startRegistry, tempFile, tempFolder } from '../../support/world.js';

const modeOf = (path) => statSync(path).mode & 0o777;

describe('install --user', () => {
  test("an upgrade leaves the operator's comments and files as they are", async () => {
    const { install, layout, settings } = await installed();
    const inPrivate = (name) => join(layout.privateDir, name);
    writeFileSync(inPrivate('key-2.pem'), KEY.export({ type: 'pkcs8', format: 'pem' }), { mode: 0o600 });
    writeFileSync(inPrivate('key.pem'), 'the one before');
    writeFileSync(
      layout.settings,
      `# Ask ops first.\r\n${settings().replace(/KEY_FILE=.*/, 'KEY_FILE=key-2.pem # new')}`,
    );
    const before = { ...snapshot(layout), [layout.record]: expect.anything() };

    expect((await install()).code).toBe(0);
    expect(snapshot(layout)).toEqual(before);
    expect((await install(['--set', 'ANKA_PROXY_DRAIN_TIMEOUT=5m'])).code).toBe(0);
    expect(settings()).toMatch(/^# Ask ops first.*KEY_FILE=key-2.pem # new\n.*DRAIN_TIMEOUT=5m\r\n$/s);
    expect(readFileSync(layout.plist, 'utf8')).toContain('<integer>310</integer>');
    expect(readdirSync(dirname(layout.home))).toEqual(['anka-auth-proxy']);
  });

  test('a wrong key is refused before anything stops, and a right one never overwrites the old', async () => {
    const { registry, launchd, install, layout, health } = await installed();
    const before = snapshot(layout);
    const { pid } = await health();
    const next = newKey();
    expect(await install(['--key-file', tempFile(pem(next))])).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/nothing was changed.*does not match id/),
    });
    expect(snapshot(layout)).toEqual(before);
    expect((await health()).pid).toEqual(pid);
    expect(launchd.calls.join()).not.toMatch(/bootout|kill/);

    registry.auth.addKey('next', next);
    const { code, stdout } = await install(['--key-id', 'next', '--set', `ANKA_API_KEY_STRING=${pem(next)}`]);
    expect(code).toBe(0);
    expect(stdout).toMatch(/No longer used.*\n {2}rm '.*\/key.pem'/);
    expect(['key.pem', 'key-2.pem'].map((name) => readFileSync(join(layout.privateDir, name), 'utf8'))).toEqual([
      pem(KEY),
      pem(next),
    ]);
  });

  test('a program that does not get ready brings back what worked', async () => {
    const { ports, install, layout } = await installed();
    const before = snapshot(layout);
    // The key command passes the proof, and then fails in the service.
    const flag = join(tempFolder(), 'used');
    const key = tempFile(pem(KEY));
    const flags = ['--set', `ANKA_API_KEY_COMMAND=mkdir ${flag} && cat ${key}`, '--set', 'ANKA_PROXY_DRAIN_TIMEOUT=1s'];
    flags.push('--set', `ANKA_PROXY_CA_FILE=${tempFile(issueCertificate(['ca']).cert)}`);
    expect(await install([...flags, '--wait', '1s'])).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/previous installation is back.*exited with status 1/),
    });
    expect(snapshot(layout)).toEqual(before);
    expect(await isReady(ports)).toBe(true);
  });

  test('names each installed setting that --config drops', async () => {
    const { install, settings } = await installed([], { ANKA_PROXY_REGISTRY_ACCESS: 'pull' });
    const { code, stdout, stderr } = await install(['--config', tempFile(settings().replace(/.*_ACCESS=.*/, ''))]);
    expect(code).toBe(0);
    expect(stderr).toContain('warning: ANKA_PROXY_REGISTRY_ACCESS is dropped');
    expect(stdout).toContain('ANKA_PROXY_REGISTRY_ACCESS: pull -> ');
  });

  test('does not print a dropped value that may be a misplaced secret', async () => {
    const { install, settings, layout } = await installed();
    const clean = tempFile(settings());
    editSettings(layout, 'ANKA_PROXY_CONTROLLER_KEY_ID=hunter2');
    const { stdout, stderr } = await install(['--config', clean]);
    expect(stderr).toContain('ANKA_PROXY_CONTROLLER_KEY_ID is dropped');
    expect(stdout + stderr).not.toContain('hunter2');
  });

  test("a misspelt name is refused, and another program's only by --strict, and goes when the file is corrected", async () => {
    const { registry, ports, install, run, settings, list } = await prepare();
    const right = formatSettingsFile({ ...KEY_ENV, ...ports.env, ANKA_PROXY_REGISTRY_URL: registry.url });
    const withLine = (line) => ['--config', tempFile(`${right}${line}\n`), '--json'];
    const advice = expect.stringContaining('did you mean ANKA_PROXY_REGISTRY_ACCESS');
    const misspelt = await install(withLine('ANKA_PROXY_REGISTRY_ACESS=pull'));
    expect(misspelt).toMatchObject({ code: 78, stdout: advice, stderr: advice });

    const warning = expect.stringContaining('TZ is not a setting');
    expect(await install([...withLine('TZ=UTC'), '--strict'])).toMatchObject({ code: 78, stderr: warning });
    expect(JSON.parse((await install(withLine('TZ=UTC'))).stdout)).toMatchObject({ ready: true, warnings: [warning] });
    expect((await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn', '--strict'])).code).toBe(78);
    expect((await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'])).code).toBe(0);
    expect(settings()).toContain('TZ=');

    const corrected = ['--config', tempFile(`${right}ANKA_PROXY_REGISTRY_ACCESS=pull\n`), '--strict'];
    expect((await install(corrected)).stdout).toContain('loses the lines that name no setting');
    expect(settings()).not.toContain('TZ=');
    expect(await list('PUT')).toBe(403);
  });

  test('a first one lists what it installs, and a dry run gives the warnings of the real run', async () => {
    const { registry, firstInstall, install } = await prepare();
    const asJson = async (...flags) => JSON.parse((await firstInstall(['--json', ...flags])).stdout);
    const rehearsed = await asJson('--dry-run');
    expect(rehearsed.differences).toContain(`version: (none) -> ${VERSION}`);
    expect(rehearsed.differences).toContain(`ANKA_PROXY_REGISTRY_URL: (unset) -> ${registry.url}`);
    expect((await asJson()).differences).toEqual(rehearsed.differences);

    const upgrade = async (...flags) => JSON.parse((await install(['--json', ...flags], {}, next)).stdout).warnings;
    const [replica, next] = [await startRegistry(), release()];
    await install(['--registry', `${registry.url},${replica.url}`]);
    replica.inject(/./, answer(503));
    const warnings = await upgrade('--dry-run', '--controller', '');
    expect(warnings).toContainEqual(expect.stringContaining('empty --controller'));
    expect(warnings).toContainEqual(expect.stringContaining('503'));
    expect(await upgrade('--controller', '')).toEqual(warnings);
  });

  test('is not fooled by another proxy on its ports', async () => {
    const { registry, ports, run, firstInstall } = await prepare();
    await startProxy({ ANKA_PROXY_REGISTRY_URL: registry.url, ...ports.env });
    expect(await firstInstall(['--wait', '1ms'])).toMatchObject(failsWith(/not available.*another proxy/));
    for (const command of ['status', 'doctor']) {
      const { code, stdout } = await run([command]);
      expect(code).toBe(1);
      expect(flat(stdout)).toContain(`another proxy (pid ${process.pid})`);
    }
  });

  test('reports another program on one of its ports', async () => {
    const { run, firstInstall } = await prepare();
    const port = await listenRaw();
    const { code, stderr } = await firstInstall(['--wait', '1ms'], { ANKA_PROXY_REGISTRY_LISTEN: `:${port}` });
    expect(code).toBe(1);
    expect(stderr).toContain(`${port} is not available (another program`);
    expect(flat((await run(['status'])).stdout)).toMatch(new RegExp(`^not running.*another program.*${port}`));
  });

  test('says that an empty flag is ignored, and that a repeated one does not add up', async () => {
    const { registry, firstInstall, settings } = await prepare();
    const { stderr } = await firstInstall(['--no-start', '--controller', '', '--registry', `${registry.url}/b`]);
    expect(stderr).toMatch(/config unset ANKA_PROXY_CONTROLLER_URL.*only the last --registry counts.*URL1,URL2/s);
    expect(settings()).toContain(`ANKA_PROXY_REGISTRY_URL=${registry.url}/b\n`);
  });

  test("carries the shell's CAs and proxy into the service, and says so without the password", async () => {
    const tls = issueCertificate(['127.0.0.1']);
    const { firstInstall, list, settings } = await prepare();
    const { url } = await startRegistry({ tls });
    const shell = { NODE_EXTRA_CA_CERTS: tempFile(tls.cert), https_proxy: 'http://me:hunter2@127.0.0.1:1' };
    const { code, stdout, stderr } = await firstInstall(['--registry', url], shell);
    expect(code).toBe(0);
    expect(await list()).toBe(200);
    expect(flat(stdout)).toMatch(/HTTPS_PROXY: .*carried over from this shell.*NODE_EXTRA_CA_CERTS: .*carried over/);
    expect(stdout + stderr).not.toContain('hunter2');
    expect(settings()).not.toContain(shell.NODE_EXTRA_CA_CERTS);
  });

  test('--no-start needs no launchd, keeps its modes under any umask, and recovers an interrupted upgrade', async () => {
    const { launchd, run, firstInstall, layout } = await prepare();
    expect((await withUmask(0, () => firstInstall(['--no-start']))).code).toBe(0);
    expect([layout.plist, layout.serviceJson, layout.home, layout.privateDir, layout.settings].map(modeOf)).toEqual([
      0o644, 0o644, 0o755, 0o700, 0o600,
    ]);

    renameSync(layout.home, `${layout.home}.previous`);
    expect((await withUmask(0o077, () => run(['install', '--user', '--no-start']))).code).toBe(0);
    expect([layout.plist, layout.serviceJson, layout.home].map(modeOf)).toEqual([0o644, 0o644, 0o755]);
    expect(launchd.calls).toEqual([]);
  });

  test.each([
    ['--dry-run', ['--dry-run'], {}, 0, /<key>ProgramArguments/],
    ['a bad setting', [], { ANKA_PROXY_LOG_LEVEL: 'loud' }, 78, /ANKA_PROXY_LOG_LEVEL/],
    [
      'a key command that fails',
      ['--key-file', '', '--set', 'ANKA_API_KEY_COMMAND=false'],
      {},
      1,
      /nothing was changed/,
    ],
    ['--run-as', ['--run-as', 'nobody'], {}, 64, /cannot be used with/],
  ])('writes nothing with %s', async (_, flags, env, expectedCode, message) => {
    const { HOME, firstInstall } = await prepare();
    const { code, stdout, stderr } = await firstInstall(flags, env);
    expect(code).toEqual(expectedCode);
    expect(stdout + stderr).toMatch(message);
    expect(readdirSync(HOME)).toEqual([]);
    expect(stdout + stderr).not.toContain('PRIVATE');
  });
});

async function withUmask(mask, run) {
  const before = process.umask(mask);
  return run().finally(() => process.umask(before));
}

test('uninstall keeps the key and the settings unless told to purge', async () => {
  const { ports, launchd, run, firstInstall, layout } = await prepare();
  await firstInstall();
  expect((await run(['uninstall', '--user'])).code).toBe(0);
  expect(launchd.job).toBeUndefined();
  expect(await isReady(ports)).toBe(false);
  expect([layout.plist, layout.program, layout.settings].map(existsSync)).toEqual([false, false, true]);

  expect((await run(['install', '--user'])).code).toBe(0);
  // Where version 0.1 builds an installation, key and all.
  mkdirSync(`${layout.home}.new`);
  expect((await run(['uninstall', '--user', '--purge'])).code).toBe(0);
  expect([layout.plist, layout.home, `${layout.home}.new`, layout.logFile].filter(existsSync)).toEqual([]);
  expect(await run(['uninstall', '--user'])).toMatchObject({ code: 0, stdout: 'No LaunchAgent is installed.\n' });
}, 60_000);

test("uninstall's advice works, and it points to --user", async () => {
  const { run, firstInstall, HOME } = await prepare();
  await firstInstall(['--no-start']);
  if (!existsSync(layoutOf('daemon', '/').home))
    expect(await run(['uninstall'])).toMatchObject({ code: 1, stderr: expect.stringContaining('uninstall --user') });
  const { stdout } = await run(['uninstall', '--user']);
  execFileSync('/bin/sh', ['-ec', stdout.match(/^ {2}rm .*/gm).join('\n')]);
  expect(readdirSync(HOME, { recursive: true }).filter((name) => name.includes('anka'))).toEqual([]);
});

test('doctor notices that the service has lost its Node', async () => {
  const { run, firstInstall, layout } = await prepare();
  await firstInstall(['--no-start']);
  writeFileSync(layout.plist, readFileSync(layout.plist, 'utf8').replace(/<string>[^<]*node</, '<string>/gone/node<'));
  expect(await run(['doctor'])).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('/gone/node, which is gone'),
  });
});

test("Homebrew's versioned path is replaced by its stable link", () => {
  const prefix = tempFolder();
  mkdirSync(`${prefix}/Cellar/node@22/22.1.0/bin`, { recursive: true });
  writeFileSync(`${prefix}/Cellar/node@22/22.1.0/bin/node`, '');
  mkdirSync(`${prefix}/opt`);
  symlinkSync('../Cellar/node@22/22.1.0', `${prefix}/opt/node@22`);
  expect(stableNodePath(`${prefix}/Cellar/node@22/22.1.0/bin/node`)).toBe(`${prefix}/opt/node@22/bin/node`);
});
