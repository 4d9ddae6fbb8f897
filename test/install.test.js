import {
  chmodSync,
  cpSync,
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
import { LABEL, layoutOf } from '../src/config/layout.ts';
import { loadSettings } from '../src/config/settings.ts';
import { install } from '../src/launchd/install.ts';
import { LaunchdJob } from '../src/launchd/launchctl.ts';
import { planInstall } from '../src/launchd/plan.ts';
import { stableNodePath } from '../src/launchd/program.ts';
import { BIN, cli, fixedPorts, isReady, serve } from './support/command.js';
import { open, seedLayer, sha256 } from './support/http.js';
import { fakeLaunchd } from './support/launchd.js';
import {
  ID,
  KEY,
  KEY_ENV,
  newKey,
  pem,
  startController,
  startRegistry,
  tempFile,
  tempFolder,
  until,
} from './support/world.js';

const UID = process.getuid();
const modeOf = (path) => statSync(path).mode & 0o777;

async function setUp(launchdState) {
  const [registry, ports, HOME] = [await startRegistry(), await fixedPorts(), tempFolder("anka R&D's <mac> ")];
  const launchd = fakeLaunchd(launchdState);
  const run = (args, env) => cli(args, { HOME, PATH: launchd.PATH, ...env });
  const flags = ['--user', '--registry', registry.url, '--key-id', ID, '--key-file', tempFile(pem(KEY))];
  const firstInstall = (more = [], env = {}) => run(['install', ...flags, ...more], { ...ports.env, ...env });
  return { registry, ports, HOME, launchd, run, firstInstall, layout: layoutOf('agent', HOME) };
}

describe('install --user', () => {
  test('leads to an authenticated pull, and the other commands then need no flags', async () => {
    const { registry, ports, launchd, run, firstInstall, layout } = await setUp();
    const controller = await startController();
    const { code, stdout } = await firstInstall(['--controller', controller.url], {
      ANKA_ROOT_TOKEN: 'not-needed-here',
    });
    expect([code, stdout]).toEqual([0, expect.stringContaining(`anka registry add proxy ${ports.registry}`)]);
    expect(stdout).toContain(`ankacluster join ${ports.queue} --skip-tests`);

    // The double read the plist with Python's parser, and started it in an empty environment.
    const { path, hash } = await seedLayer(registry, 1e6);
    expect(await sha256(await open(ports.registry + path))).toBe(hash);
    expect(launchd.state().jobs[`gui/${UID}/${LABEL}`].plist).toEqual({
      Label: LABEL,
      ProgramArguments: [
        expect.stringMatching(/^\/.*node$/),
        `${layout.program}/dist/anka-auth-proxy.js`,
        'serve',
        '--config',
        layout.settings,
      ],
      RunAtLoad: true,
      KeepAlive: true,
      ThrottleInterval: 10,
      ProcessType: 'Interactive',
      ExitTimeOut: 70,
      SoftResourceLimits: { NumberOfFiles: 10_240 },
      LimitLoadToSessionType: ['Aqua', 'Background'],
    });
    expect([layout.secrets, layout.settings, join(layout.secrets, 'key.pem')].map(modeOf)).toEqual([
      0o700, 0o600, 0o600,
    ]);
    expect(readFileSync(layout.settings, 'utf8')).not.toContain('not-needed-here');

    expect(await run(['status'])).toMatchObject({ code: 0, stdout: expect.stringMatching(/^ready/) });
    expect(await run(['doctor'])).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/ok +service +gui.* is running/),
    });
    expect((await run(['logs'])).stdout).toContain(`GET ${path} 200`);
  });

  test('works over SSH with a label that was disabled', async () => {
    const target = `user/${UID}/${LABEL}`;
    const { launchd, firstInstall } = await setUp({ hasGui: false, disabled: [target] });
    expect((await firstInstall()).code).toBe(0);
    expect(Object.keys(launchd.state().jobs)).toEqual([target]);
  });

  test('upgrades in place, and a failed upgrade brings back what worked', async () => {
    const { ports, launchd, run, firstInstall, layout } = await setUp();
    await firstInstall();
    writeFileSync(join(layout.secrets, 'mine.sh'), 'kept');
    expect((await run(['install', '--user'], { ANKA_PROXY_DRAIN_TIMEOUT: '5m' })).code).toBe(0);
    expect(Object.values(launchd.state().jobs)[0].plist.ExitTimeOut).toBe(310);
    const files = () =>
      [layout.plist, layout.settings, join(layout.secrets, 'key.pem'), join(layout.secrets, 'mine.sh')].map((path) =>
        readFileSync(path, 'utf8'),
      );
    const before = files();

    const failed = await run(['install', '--user', '--wait', '2s'], {
      ANKA_API_KEY_STRING: pem(newKey()),
      ANKA_PROXY_DRAIN_TIMEOUT: '1s',
    });
    expect(failed).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/previous installation is back.*does not match id/),
    });
    expect(files()).toEqual(before);
    await until(() => isReady(ports));
    expect(readdirSync(dirname(layout.home))).toEqual(['anka-auth-proxy']);
    expect(launchd.state().calls.filter((call) => call.endsWith('-> 5'))).toEqual([]);
  }, 60_000);

  test('is not fooled by another proxy on its ports, and the reason is in the log', async () => {
    const { registry, run, firstInstall } = await setUp();
    const other = await serve({ ANKA_PROXY_REGISTRY_URL: registry.url });
    await until(async () => JSON.parse((await run(['status', '--json'], other.env)).stdout).uptimeSeconds > 2.5);
    expect(await firstInstall(['--wait', '1s'], other.env)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('another proxy'),
    });
    await expect.poll(async () => (await run(['logs'])).stdout).toMatch(/cannot start: .* already in use/);
  });

  test('--no-start needs no launchd, keeps its modes under any umask, and recovers an interrupted upgrade', async () => {
    const { launchd, run, firstInstall, layout } = await setUp();
    expect((await withUmask(0, () => firstInstall(['--no-start']))).code).toBe(0);
    expect([layout.plist, layout.notice, layout.home, layout.secrets, layout.settings].map(modeOf)).toEqual([
      0o644, 0o644, 0o755, 0o700, 0o600,
    ]);

    renameSync(layout.home, `${layout.home}.previous`);
    expect((await withUmask(0o077, () => run(['install', '--user', '--no-start']))).code).toBe(0);
    expect([layout.plist, layout.notice, layout.home].map(modeOf)).toEqual([0o644, 0o644, 0o755]);
    expect(launchd.state().calls).toEqual([]);
  });

  test.each([
    ['--dry-run', ['--dry-run'], {}, 0, /<key>ProgramArguments/],
    ['a bad setting', [], { ANKA_PROXY_LOG_LEVEL: 'loud' }, 78, /ANKA_PROXY_LOG_LEVEL/],
    ['no launchctl', [], { PATH: '/nowhere' }, 1, /--no-start/],
    ['--run-as', ['--run-as', 'nobody'], {}, 64, /cannot be used with/],
  ])('writes nothing with %s', async (_, flags, env, expectedCode, message) => {
    const { HOME, firstInstall } = await setUp();
    const { code, stdout, stderr } = await firstInstall(flags, env);
    expect([code, stdout + stderr, readdirSync(HOME)]).toEqual([expectedCode, expect.stringMatching(message), []]);
    expect(stdout + stderr).not.toContain('PRIVATE');
  });
});

async function withUmask(mask, run) {
  const before = process.umask(mask);
  return run().finally(() => process.umask(before));
}

test('uninstall keeps the key and the settings unless told to purge', async () => {
  const { ports, launchd, run, firstInstall, layout } = await setUp();
  await firstInstall();
  expect((await run(['uninstall', '--user'])).code).toBe(0);
  expect([launchd.state().jobs, await isReady(ports)]).toEqual([{}, false]);
  expect([layout.plist, layout.program, layout.settings].map(existsSync)).toEqual([false, false, true]);

  expect((await run(['install', '--user'])).code).toBe(0);
  expect((await run(['uninstall', '--user', '--purge'])).code).toBe(0);
  expect([layout.plist, layout.home, layout.logFile].map(existsSync)).toEqual([false, false, false]);
  expect(await run(['uninstall', '--user'])).toMatchObject({ code: 0, stdout: 'No LaunchAgent is installed.\n' });
}, 60_000);

test('doctor notices that the service has lost its Node', async () => {
  const { run, firstInstall, layout } = await setUp();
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

describe.runIf(UID === 0)('a daemon', () => {
  async function setUpDaemon() {
    const [registry, ports, root] = [await startRegistry(), await fixedPorts(), tempFolder()];
    chmodSync(root, 0o755);
    const settings = await loadSettings({ env: { ...KEY_ENV, ...ports.env, ANKA_PROXY_REGISTRY_URL: registry.url } });
    const download = join(root, 'download');
    cpSync(dirname(BIN), join(download, 'dist'), { recursive: true });
    return { ports, root, settings, download, layout: layoutOf('daemon', root) };
  }

  test('from a bundle runs as its account, from a copy that root owns, and status needs no root', async () => {
    const { ports, root, settings, download, layout } = await setUpDaemon();
    cpSync(process.execPath, join(download, 'libexec/node'));
    mkdirSync(join(download, 'bin'));
    const launchd = fakeLaunchd();
    const plan = await planInstall(settings, layout, { root: download, node: process.execPath }, 'nobody');
    await install(plan, { job: new LaunchdJob(layout, launchd.run), untilReady: () => until(() => isReady(ports)) });

    const { plist } = launchd.state().jobs[`system/${LABEL}`];
    expect([plist.UserName, plist.ProgramArguments[0], plan.warnings]).toEqual([
      'nobody',
      `${layout.program}/libexec/node`,
      [],
    ]);
    const owners = (...paths) => paths.map((path) => statSync(path).uid);
    expect(owners(layout.plist, layout.home, ...plist.ProgramArguments.slice(0, 2))).toEqual([0, 0, 0, 0]);
    expect(owners(layout.secrets, layout.settings, dirname(layout.logFile))).toEqual(Array(3).fill(plan.owner.uid));

    // Seen from a home folder at `root`, these files are an installation that a third account may not read.
    const [node, bin] = plist.ProgramArguments;
    const asStranger = (args) => cli(args, { HOME: root }, { node, bin, uid: 54_321, gid: 54_321, cwd: '/' });
    expect((await asStranger(['status'])).code).toBe(0);
    expect((await asStranger(['logs'])).stdout).toContain('listening');
    expect(await asStranger(['doctor'])).toMatchObject({ code: 78, stdout: expect.stringContaining('use sudo') });
  });

  test('warns when root would run a Node that others can replace', async () => {
    const { root, settings, download, layout } = await setUpDaemon();
    mkdirSync(join(root, 'brew'));
    chmodSync(join(root, 'brew'), 0o777);
    const { warnings } = await planInstall(settings, layout, { root: download, node: join(root, 'brew/node') });
    expect(warnings).toEqual([expect.stringContaining(`another account can replace (${root}/brew)`)]);
  });

  test('refuses an account that does not exist', async () => {
    const { settings, download, layout } = await setUpDaemon();
    await expect(planInstall(settings, layout, { root: download, node: '/node' }, '-x $(id)')).rejects.toThrow(
      /no account named/,
    );
  });
});
