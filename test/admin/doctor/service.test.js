import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { examineWithoutSettings } from '../../../src/admin/doctor/doctor.ts';
import { checkUnapplied } from '../../../src/admin/doctor/local-checks.ts';
import { readRecentLog } from '../../../src/admin/log-reader.ts';
import { withSudo } from '../../../src/admin/sudo.ts';
import { layoutOf } from '../../../src/shared/installation/layout.ts';
import { cli, fixedPorts } from '../../support/command.js';
import { flat } from '../../support/service.js';
import { installed } from '../../support/simulated-mac.js';
import { ID, KEY, KEY_ENV, pem, startController, startRegistry, tempFile } from '../../support/world.js';

test('an installed service has its unused keys named, and once it is stopped the advice is to start it', async () => {
  const { run, layout } = await installed();
  const earlierKey = join(layout.privateDir, 'uak-earlier.pem');
  writeFileSync(earlierKey, '');
  const { code, stdout } = await run(['doctor', '--json']);
  expect(code).toBe(0);
  expect(JSON.parse(stdout).findings.at(-1)).toMatchObject({ check: 'unused keys', command: ['rm', earlierKey] });
  const withOtherKey = await run(['doctor', '--json', '--key-file', tempFile(pem(KEY))]);
  expect(withOtherKey.stdout).not.toContain('"command"');

  await run(['stop']);
  expect(flat((await run(['status'])).stdout)).toMatch(/^not running: .*; run `anka-auth-proxy start`/);
  expect(flat((await run(['doctor'])).stdout)).toMatch(/FAIL service .*remedy: run `anka-auth-proxy start`.*keep them/);
});

test('a remedy has `sudo` once before each command that changes a daemon, and none for an agent', () => {
  const remedy = '`anka-auth-proxy config set A=1`, `sudo anka-auth-proxy start`, `anka-auth-proxy status`';
  expect(withSudo(layoutOf('daemon', '/'), remedy)).toBe(`\`sudo ${remedy.slice(1)}`);
  expect(withSudo(layoutOf('agent', '/Users/ci'), remedy)).toBe(remedy);
});

test('an account that may not read the settings is advised to start a service that does not answer', async () => {
  const findings = await examineWithoutSettings(undefined, readRecentLog(undefined));
  expect(findings.find(({ result }) => result === 'failed').remedy).toMatch(/^run `sudo anka-auth-proxy start`/);
});

test('a key command that fails in the service is one warning, however many servers use its key', () => {
  const upstream = { pendingCredentials: null, keyCommandError: 'it exited with status 4' };
  expect(checkUnapplied({ reloadError: null, pendingRestart: [], upstreams: [upstream, upstream] })).toMatchObject([
    { result: 'warning', detail: 'the key was not refreshed: it exited with status 4' },
  ]);
});

test('`report` reads settings that come through a pipe once, for all of its sections', async () => {
  const { url } = await startRegistry();
  const piped = ['-c', `echo ANKA_PROXY_REGISTRY_URL=${url} | "$@"`, 'sh', process.execPath];
  const env = { ...KEY_ENV, ...(await fixedPorts()).env };
  const { stdout } = await cli(['report', '--config', '/dev/stdin'], env, { node: '/bin/sh', nodeArgs: piped });
  expect(flat(stdout)).toMatch(new RegExp(`REGISTRY_URL=${url}.*ok shake`));
});

describe('a server that the operator did not ask for gets no request', () => {
  test.each(['doctor', 'report', 'logs'])(
    'from `%s` on an installed node, whatever the shell exports',
    async (name) => {
      const { run } = await installed();
      const other = await startRegistry();
      const exported = {
        ANKA_PROXY_REGISTRY_URL: other.url,
        ANKA_PROXY_CONTROLLER_URL: other.url,
        ANKA_PROXY_EGRESS_PROXY: other.url,
        ANKA_API_KEY_ID: 'the-operator',
        ...(name !== 'logs' && { ANKA_PROXY_OPS_LISTEN: new URL(other.url).host, ANKA_PROXY_MISSPELT: '1' }),
      };
      const { code, stdout } = await run([name], exported);
      expect(other.requests).toEqual([]);
      expect(code).toBe(0);
      if (name !== 'logs') expect(flat(stdout)).toMatch(/this shell exports ANKA_\S+, .*leave out.*ok shake/);
    },
  );

  test('where a flag names another, though the settings file or the shell names it', async () => {
    const [registry, controller] = [await startRegistry(), await startController()];
    const env = { ...KEY_ENV, ...(await fixedPorts()).env };
    const doctor = (args, more) => cli(['doctor', '--registry', registry.url, ...args], { ...env, ...more });
    expect((await doctor([], { ANKA_PROXY_CONTROLLER_URL: controller.url })).code).toBe(0);
    expect((await doctor(['--config', tempFile(`ANKA_PROXY_CONTROLLER_URL=${controller.url}`)])).code).toBe(0);
    expect(controller.requests).toEqual([]);
  });

  test('where a file names the servers, and the shell still supplies the key', async () => {
    const [registry, other] = [await startRegistry(), await startRegistry()];
    const exported = { ANKA_PROXY_REGISTRY_URL: other.url, ANKA_PROXY_EGRESS_PROXY: other.url };
    const env = { ...KEY_ENV, ...(await fixedPorts()).env, ...exported };
    const { stdout } = await cli(['doctor', '--config', tempFile(`ANKA_PROXY_REGISTRY_URL=${registry.url}`)], env);
    expect(flat(stdout)).toMatch(new RegExp(`connected to .*got a challenge for id ${ID}`));
    expect(other.requests).toEqual([]);
  });
});
