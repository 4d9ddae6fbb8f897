// What each released version has stored opens whole.
import { cpSync, mkdirSync, readdirSync, readFileSync, readlinkSync, renameSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { layoutOf } from '../../src/config/layout.ts';
import { VERSION } from '../../src/version.ts';
import { BIN, cli } from '../support/command.js';
import { prepare, snapshot } from '../support/service.js';
import { KEY, newKey, pem, tempFolder } from '../support/world.js';

const fixture = (version, name) =>
  readFileSync(join(import.meta.dirname, `../fixtures/version-${version}`, name), 'utf8');

async function storedBy(version) {
  const [service, HOME] = [await prepare(), tempFolder()];
  const layout = layoutOf('agent', HOME);
  const blanks = { HOME, NODE: process.execPath, REGISTRY_URL: service.registry.url };
  const fill = (text) =>
    text.replace(/{{(\w+)}}/g, (_, name) => blanks[name] ?? service.ports.env[`ANKA_PROXY_${name}`]);
  mkdirSync(layout.secrets, { recursive: true, mode: 0o700 });
  mkdirSync(dirname(layout.plist));
  for (const path of [layout.plist, layout.notice, layout.settings])
    writeFileSync(path, fill(fixture(version, basename(path))), { mode: path === layout.settings ? 0o600 : 0o644 });
  const keys = version === 1 ? [pem(KEY)] : [pem(newKey()), `${pem(KEY)}Expires: 2099-01-01T00:00:00.000Z\n`];
  for (const [index, key] of keys.entries())
    writeFileSync(join(layout.secrets, index ? 'key-2.pem' : 'key.pem'), key, { mode: 0o600 });
  // A real folder, with this build in the place of that version's.
  cpSync(dirname(BIN), join(layout.program, 'dist'), { recursive: true });
  writeFileSync(join(layout.program, 'dist/libraries.json'), '[]');
  const run = (...args) => cli(args, { HOME, PATH: service.launchd.PATH });
  return {
    ...service,
    layout,
    run,
    before: { ...snapshot(layout), [layout.plist]: expect.anything(), [layout.record]: expect.anything() },
  };
}

test.each([1, 2])('an installation of format %i is upgraded, and keeps all that it holds', async (version) => {
  const { layout, run, before, list } = await storedBy(version);
  expect(await run('install', '--user')).toMatchObject({ code: 0, stderr: '' });
  expect(snapshot(layout)).toEqual(before);
  expect(readlinkSync(layout.program)).toBe(`programs/${VERSION}`);
  expect(await list()).toBe(200);
  expect(await list('DELETE')).toBe(403);
});

test.each([[['install', '--user']], [['config', 'unset', 'ANKA_PROXY_ALLOW_HOSTS']]])(
  'one that version 0.2 left unloaded and without a program runs again after %j',
  async (args) => {
    const { layout, run, before, list } = await storedBy(2);
    cpSync(layout.program, `${layout.program}.change-new`, { recursive: true });
    renameSync(layout.program, `${layout.program}.change-old`);
    cpSync(layout.settings, `${layout.settings}.change-old`);
    writeFileSync(`${layout.settings}.change-new`, 'ANKA_API_KEY_ID=never-applied');
    writeFileSync(join(layout.home, 'change.json'), fixture(2, 'change.json'));
    expect((await run(...args)).code).toBe(0);
    expect(await list()).toBe(200);
    expect(snapshot(layout)).toEqual(before);
    expect(readdirSync(layout.home).filter((name) => name.includes('change'))).toEqual([]);
  },
);

test("version 0.2's journal does not undo a rotation, even during an outage", async () => {
  const { registry, layout, run } = await storedBy(2);
  writeFileSync(`${layout.settings}.change-old`, 'ANKA_API_KEY_ID=deleted');
  writeFileSync(join(layout.home, 'change.json'), '{"phase":"applied","parts":{"settings":true},"action":"reload"}');
  await registry.stop();
  // That version has left no record of whether the login works.
  expect((await run('config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn')).stderr).toContain('not known to work');
  expect(readFileSync(layout.settings, 'utf8')).toMatch(/KEY_ID=node-1.*key-2.pem.*warn/s);
});
