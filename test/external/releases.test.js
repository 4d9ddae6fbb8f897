// Every earlier release, built from the project's history and really run. These tests also make test/fixtures/: after
// adding a release or a case, write its files with `npm run test:external -- releases --update`.

import { execFile, execFileSync } from 'node:child_process';
import {
  appendFileSync,
  cpSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, describe, expect, test } from 'vitest';
import { VERSION } from '../../src/shared/version.ts';
import { preloading } from '../support/command.js';
import { describeInstallation, fixturePath, NEXT_KEY } from '../support/fixtures.js';
import { needs } from '../support/needs.js';
import { editSettings, failsWith, prepare, ROOT_TOKEN, reboot, release, snapshot } from '../support/service.js';
import { KEY, pem, startController, tempFile, tempFolder } from '../support/world.js';

/** The commit that released each format. */
const COMMITS = { 1: '9189370', 2: '567b264', 3: 'ac4cfd5', 4: '2f5ccef', 5: '6e4b8b0' };

const builds = mkdtempSync(join(tmpdir(), 'anka-releases-'));
const built = new Map();
afterAll(() => rmSync(builds, { recursive: true }));

async function build(format) {
  const folder = mkdtempSync(join(builds, 'release-'));
  const sources = execFileSync('git', ['archive', COMMITS[format], 'src', 'scripts', 'package.json'], {
    maxBuffer: 2 ** 26,
  });
  execFileSync('tar', ['-x', '-C', folder], { input: sources });
  symlinkSync(resolve('node_modules'), join(folder, 'node_modules'));
  await promisify(execFile)(process.execPath, ['scripts/build.js'], { cwd: folder });
  return { bin: join(folder, 'dist/anka-auth-proxy.js') };
}

/** Installed by that release, and running. `runOld` runs a command of that release. */
async function installedBy(format, more = []) {
  needs('git', 'tar');
  if (!built.has(format)) built.set(format, build(format));
  const old = await built.get(format);
  const mac = await prepare({ homePrefix: 'anka-test-' });
  mac.registry.auth.addKey('next', NEXT_KEY);
  const key = tempFile(`${pem(KEY)}Expires: 2099-01-01T00:00:00.000Z\n`);
  const env = { ...mac.ports.env, ANKA_PROXY_REGISTRY_ACCESS: 'push' };
  const { code, stderr } = await mac.install([...mac.flags, '--key-file', key, ...more], env, old);
  if (code !== 0) throw new Error(stderr);
  return { ...mac, old, runOld: (args, options) => mac.run(args, {}, { ...old, ...options }) };
}

/** The command dies just after it has renamed a file to a path that matches. */
const killedAfterRenameTo = (pattern) => ({
  nodeArgs: preloading(`
    const fs = require('node:fs');
    const { renameSync } = fs;
    fs.renameSync = (from, to) => {
      renameSync(from, to);
      if (${pattern}.test(to)) process.kill(process.pid, 'SIGKILL');
    };`),
});

const newKeyFlags = () => [
  '--key-id',
  'next',
  '--key-file',
  tempFile(pem(NEXT_KEY)),
  '--set',
  'ANKA_PROXY_REGISTRY_ACCESS=pull',
];
const newKeyAssignments = () => [
  'ANKA_API_KEY_ID=next',
  `ANKA_API_KEY_FILE=${tempFile(pem(NEXT_KEY))}`,
  'ANKA_PROXY_REGISTRY_ACCESS=pull',
];

/** A later build of the same release. */
function rebuilt({ bin }) {
  const dist = join(tempFolder(), 'dist');
  cpSync(dirname(bin), dist, { recursive: true });
  appendFileSync(join(dist, 'serve.js'), '// Another build.\n');
  return { bin: join(dist, 'anka-auth-proxy.js') };
}

const upgradeKilledAfter = (pattern) => (mac) =>
  mac.runOld(['install', '--user', ...newKeyFlags()], { ...rebuilt(mac.old), ...killedAfterRenameTo(pattern) });

const CASES = {
  installed: () => {},
  'new-key': ({ runOld }) => runOld(['config', 'set', ...newKeyAssignments()]),
  rotated({ run, old }) {
    const nodeArgs = preloading(`
      const crypto = require('node:crypto');
      crypto.generateKeyPairSync = () => ({ privateKey: crypto.createPrivateKey(${JSON.stringify(pem(NEXT_KEY))}) });`);
    return run(['rotate', '--id', 'rotated', '--ttl', '90d'], { ANKA_ROOT_TOKEN: ROOT_TOKEN }, { ...old, nodeArgs });
  },
  'no-start': ({ runOld }) => runOld(['install', '--user', '--no-start', ...newKeyFlags()]),
  'killed-after-settings': ({ runOld }) =>
    runOld(['config', 'set', ...newKeyAssignments()], killedAfterRenameTo(/settings\.env$/)),
  'killed-without-program': upgradeKilledAfter(/program\.change-old$/),
  'killed-after-program': upgradeKilledAfter(/program$/),
  'killed-on-bridge'(mac) {
    // As MDM places it. Replacing a real folder takes a bridge.
    const folder = resolve(mac.layout.home, readlinkSync(mac.layout.program));
    rmSync(mac.layout.program);
    cpSync(folder, mac.layout.program, { recursive: true });
    return upgradeKilledAfter(/settings\.env$/)(mac);
  },
};

test.each([
  [1, 'installed'],
  [2, 'new-key'],
  [2, 'killed-after-settings'],
  [2, 'killed-without-program'],
  [3, 'installed'],
  [3, 'killed-after-program'],
  [3, 'killed-on-bridge'],
  [4, 'installed'],
  [4, 'no-start'],
  [4, 'killed-after-settings'],
  [4, 'killed-on-bridge'],
  [5, 'installed'],
  [5, 'rotated'],
  [5, 'no-start'],
  [5, 'killed-after-settings'],
  [5, 'killed-after-program'],
  [5, 'killed-on-bridge'],
])(
  'format %i, %s: the fixture is what that release writes, and the real installation upgrades',
  async (format, name) => {
    const mac = await installedBy(format);
    await CASES[name](mac);
    await expect(describeInstallation(mac)).toMatchFileSnapshot(fixturePath(format, name));

    const before = mac.settings();
    expect(await mac.install(['--now'])).toMatchObject({ code: 0 });
    expect(mac.settings()).toBe(before);
    expect((await mac.health()).version).toBe(VERSION);
    expect(await mac.list()).toBe(200);
    expect(readdirSync(mac.layout.home).sort()).toEqual(['private', 'program', 'programs', 'service.json']);
  },
);

describe.each([1, 2, 3, 4, 5])('while format %i runs', (format) => {
  test('a placed mistake is refused, a crashing upgrade is taken back, and it can be stopped and removed', async () => {
    const { layout, install, run, list, health, launchd } = await installedBy(format);
    const before = snapshot(layout);
    const good = readFileSync(layout.settings);
    editSettings(layout, 'ANKA_API_KEY_ID=nobody');
    expect(await install()).toMatchObject(failsWith(/nothing was changed.*refused id nobody/));
    writeFileSync(layout.settings, good);
    expect(await run(['restart'])).toMatchObject(failsWith(/is installed, and this is/));

    expect(await install(['--now'], {}, release('crashes'))).toMatchObject(failsWith(/previous installation is back/));
    expect(snapshot(layout)).toEqual(before);
    expect((await health()).version).toBe(`0.${format}.0`);
    expect(await list()).toBe(200);
    expect((await run(['stop', '--now'])).code).toBe(0);
    expect(launchd.jobs).toEqual([]);
    expect((await run(['uninstall', '--user'])).code).toBe(0);
  });

  test('an upgrade with --no-start takes effect at a restart', async () => {
    const { install, run, health } = await installedBy(format);
    expect((await install(['--no-start'])).code).toBe(0);
    expect(await run(['reload'])).toMatchObject(failsWith(/still runs another version/));
    expect((await run(['restart', '--now'])).code).toBe(0);
    expect((await health()).version).toBe(VERSION);
  });
});

test('an upgrade from format 5 names the new defaults, and one can go back to that release', async () => {
  const controller = await startController();
  const { install, runOld, health } = await installedBy(5, ['--controller', controller.url]);
  const { code, stdout, stderr } = await install();
  expect(code).toBe(0);
  expect(stderr).toMatch(/only administrators may push.*only root may use the queue/s);
  expect(stdout).not.toContain('Point Anka');
  expect((await runOld(['install', '--user'])).code).toBe(0);
  expect((await health()).version).toBe('0.5.0');
});

test('lines that format 5 runs with, and that are refused now, are named, and the advice works', async () => {
  const { layout, install, runOld, settings, list } = await installedBy(5);
  const lines = ['ANKA_PROXY_REGISTRY_ACOUNTS=root', 'ANKA_PROXY_QUEUE_ACCOUNTS=', 'ANKA_PROXY_REGISTRY_ACCESS=pull'];
  appendFileSync(layout.settings, `${lines.join('\n')}\n`);
  expect((await runOld(['reload'])).code).toBe(0);
  const stored = settings();
  const { code, stderr } = await install();
  expect(code).toBe(78);
  expect(stderr).toMatch(/ACCESS two values, in line \d+.*QUEUE_ACCOUNTS is empty.*ACOUNTS is not.*install --set/s);
  expect(settings()).toBe(stored);

  const cures = ['ANKA_PROXY_REGISTRY_ACOUNTS=', 'ANKA_PROXY_QUEUE_ACCOUNTS=', 'ANKA_PROXY_REGISTRY_ACCESS=pull'];
  expect((await install(cures.flatMap((cure) => ['--set', cure]))).code).toBe(0);
  expect(await list()).toBe(200);
  expect(await list('PUT')).toBe(403);
});

test('a refused upgrade does not undo an `install --no-start` of format 4, with which the node has booted', async () => {
  const mac = await installedBy(4);
  await CASES['no-start'](mac);
  const stored = mac.settings();
  await reboot(mac);
  await mac.registry.stop();
  await reboot(mac);
  expect(await mac.install()).toMatchObject(failsWith(/nothing was changed/));
  expect(mac.settings()).toBe(stored);
  expect(await mac.list('PUT')).toBe(403);
});
