// Each changing command once, through the built program and the stand-in for launchctl. The other files of this folder
// check the decisions, in this process.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { LABEL } from '../../../src/shared/installation/layout.ts';
import { VERSION } from '../../../src/shared/version.ts';
import { isReady } from '../../support/command.js';
import { open, seedLayer, sha256 } from '../../support/http.js';
import {
  disturbances,
  editSettings,
  failsWith,
  installed,
  prepare,
  ROOT_TOKEN,
  release,
} from '../../support/service.js';
import { startController } from '../../support/world.js';

const modeOf = (path) => statSync(path).mode & 0o777;
const says = (pattern) => ({ code: 0, stdout: expect.stringMatching(pattern), stderr: '' });

test('the life of an agent', async () => {
  const { registry, ports, launchd, run, firstInstall, layout, list, health } = await prepare();
  const controller = await startController({ rootToken: ROOT_TOKEN });
  const { code, stdout } = await firstInstall(['--controller', controller.url], { ANKA_ROOT_TOKEN: 'not-needed-here' });
  expect(code).toBe(0);
  expect(stdout).toContain('  anka-auth-proxy connect');
  expect(stdout).toContain(`ankacluster join ${ports.queue} --skip-tests`);
  const script = `${/export PATH=.*/.exec(stdout)[0]}; anka-auth-proxy --version`;
  expect(execFileSync('/bin/sh', ['-c', script], { env: { PATH: '/nowhere' }, encoding: 'utf8' })).toBe(`${VERSION}\n`);

  // The double has started the plist's command in an empty environment.
  const { path, hash } = await seedLayer(registry, 1e5);
  expect(await sha256(await open(ports.registry + path))).toBe(hash);
  expect(launchd.jobs[0].plist).toEqual({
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
    LimitLoadToSessionType: 'Aqua',
  });
  expect([layout.privateDir, layout.settings, join(layout.privateDir, 'key.pem')].map(modeOf)).toEqual([
    0o700, 0o600, 0o600,
  ]);
  expect(readFileSync(layout.settings, 'utf8')).not.toContain('not-needed-here');
  expect(await run(['doctor'])).toMatchObject(says(/ok +service +gui.*\sis\s+running/));
  expect((await run(['logs'])).stdout).toContain(`GET ${path} 200`);

  expect(await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull'])).toMatchObject(says(/Applied, and ready/));
  expect(await list('DELETE')).toBe(403);
  expect(await run(['config', 'unset', 'ANKA_PROXY_REGISTRY_ACCESS'])).toMatchObject(says(/Applied, and ready/));
  editSettings(layout, 'ANKA_PROXY_REGISTRY_ACCESS=push');
  expect(await run(['reload'])).toMatchObject(says(/Reloaded, and ready/));
  expect(await list('DELETE')).toBe(403);
  expect((await run(['rotate', '--id', 'next', '--ttl', '90d'], { ANKA_ROOT_TOKEN: ROOT_TOKEN })).code).toBe(0);
  expect(await run(['restart'])).toMatchObject(says(/Restarted, and ready/));
  const { warnings } = JSON.parse((await run(['install', '--user', '--json', '--dry-run', '--registry', ''])).stdout);
  expect(warnings).toEqual([expect.stringContaining('an empty --registry')]);
  expect(await run(['stop'])).toMatchObject(says(/Stopped/));
  expect(await isReady(ports)).toBe(false);
  expect(await run(['start'])).toMatchObject(says(/Started, and ready/));
  expect((await health()).upstreams[0].keyId).toBe('next');
  expect(await run(['uninstall', '--user'])).toMatchObject(says(/Removed the LaunchAgent/));
  expect(launchd.jobs).toEqual([]);
});

test('a new release makes its own trial', async () => {
  // This also installs over SSH, with a label that was once disabled.
  const target = `user/${process.getuid()}/${LABEL}`;
  const { install, launchd } = await installed([], {}, { launchd: { hasGui: false, disabled: [target] } });
  expect(launchd.jobs).toMatchObject([{ target, plist: { LimitLoadToSessionType: 'Background' } }]);
  const flawed = release('cannot log in');
  expect(await install([], {}, flawed)).toMatchObject(failsWith(/nothing was changed.*this version/));
  expect(disturbances(launchd)).toEqual([]);
});

test('without launchctl, install writes nothing', async () => {
  const { HOME, firstInstall } = await prepare();
  expect(await firstInstall([], { PATH: '/nowhere' })).toMatchObject(failsWith(/--no-start/));
  expect(readdirSync(HOME)).toEqual([]);
});
