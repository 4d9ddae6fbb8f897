import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { examineWithoutSettings } from '../../../src/admin/doctor/doctor.ts';
import { readTraffic } from '../../../src/admin/doctor/traffic/log.ts';
import { withSudo } from '../../../src/admin/sudo.ts';
import { layoutOf } from '../../../src/shared/installation/layout.ts';
import { flat } from '../../support/service.js';
import { installed } from '../../support/simulated-mac.js';

test('an installed service has its unused keys named, and once it is stopped the advice is to start it', async () => {
  const { run, layout } = await installed();
  const earlierKey = join(layout.privateDir, 'uak-earlier.pem');
  writeFileSync(earlierKey, '');
  const { code, stdout } = await run(['doctor', '--json']);
  expect(code).toBe(0);
  expect(JSON.parse(stdout).findings.at(-1)).toMatchObject({ check: 'unused keys', command: ['rm', earlierKey] });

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
  const findings = await examineWithoutSettings(undefined, readTraffic(undefined));
  expect(findings.find(({ result }) => result === 'failed').remedy).toMatch(/^run `sudo anka-auth-proxy start`/);
});
