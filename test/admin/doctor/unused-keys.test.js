import { execFileSync } from 'node:child_process';
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { describeFindings } from '../../../src/admin/commands/doctor.ts';
import { checkUnusedKeys } from '../../../src/admin/doctor/unused-keys.ts';
import { digestSettingsFile } from '../../../src/shared/installation/in-force.ts';
import { layoutOf } from '../../../src/shared/installation/layout.ts';
import { tempFolder } from '../../support/world.js';

const FILES = ['ca.pem', 'client.p12', 'key-2.pem', 'key.pem', "uak-it's*.pem", 'uak-new.pem.pending'];

/** A node whose service works, with the settings that these lines give. */
function nodeWith(...settings) {
  const layout = layoutOf('agent', tempFolder("R&D's <mac> "));
  const { privateDir } = layout;
  mkdirSync(privateDir, { recursive: true });
  for (const name of FILES) writeFileSync(join(privateDir, name), name);
  symlinkSync('key-2.pem', join(privateDir, 'current'));
  writeFileSync(layout.record, JSON.stringify({ digestKey: 'digest key' }));
  writeFileSync(layout.settings, settings.join('\n'), { mode: 0o600 });

  const inForce = { settings: digestSettingsFile('digest key', readFileSync(layout.settings)) };
  const health = { inForce, upstreams: [{ state: 'ready' }] };
  const check = (changes) => {
    const seen = { findings: [], health, ...changes };
    return checkUnusedKeys(layout, seen.findings, seen.health);
  };
  return { layout, health, check };
}

test('the command, pasted into a shell, removes exactly the files that no setting names', () => {
  const { layout, check } = nodeWith('ANKA_API_KEY_FILE=current', 'ANKA_PROXY_CA_FILE=ca.pem');
  const text = describeFindings(check());
  execFileSync('/bin/sh', ['-c', text.slice(text.search(/^ +rm /m))], { cwd: layout.base });
  expect(readdirSync(layout.privateDir).sort()).toEqual([
    'ca.pem',
    'current',
    'key-2.pem',
    'record.json',
    'settings.env',
  ]);
  expect(check()).toEqual([]);
});

test('a file that the key command names is in use, and any other may be', () => {
  const [{ detail, remedy }] = nodeWith('ANKA_API_KEY_COMMAND=cat private/key-2.pem').check();
  expect(detail).toContain('client.p12, key.pem, uak-');
  expect(remedy).toContain('for the key command');
});

test('settings that cannot be read name no file as unused', () => {
  expect(nodeWith('ANKA_API_KEY_FILE "key.pem').check()).toEqual([]);
});

const withHealth =
  (changes) =>
  ({ health }) => ({ health: { ...health, ...changes } });

test.each([
  ['the handshake fails', () => ({ findings: [{ check: 'hand', result: 'failed' }] })],
  ['the service is stopped', () => ({ health: undefined })],
  ['one server does not renew', withHealth({ upstreams: [{ state: 'ready' }, { state: 'degraded' }] })],
  ['the new key has not taken over', withHealth({ upstreams: [{ state: 'ready', pendingCredentials: 'refused' }] })],
  ['a reload has failed', withHealth({ reloadError: 'no' })],
  ['the service runs earlier settings', withHealth({ inForce: { settings: 'earlier' } })],
  ['a change was killed', ({ layout }) => writeFileSync(layout.undo, '')],
  ['a change is running', ({ layout }) => writeFileSync(join(layout.home, 'change.lock.1'), '')],
])('no key is offered for deletion while %s', (_, arrange) => {
  const node = nodeWith('ANKA_API_KEY_FILE=key-2.pem');
  const [finding] = node.check(arrange(node));
  expect(finding).toMatchObject({
    detail: expect.stringContaining(' key.pem'),
    remedy: expect.stringMatching(/^keep/),
  });
  expect(finding.command).toBeUndefined();
});
