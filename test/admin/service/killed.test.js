// What the next command does with the change of one that was killed.
import {
  appendFileSync,
  cpSync,
  existsSync,
  readFileSync,
  readlinkSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { expect, test } from 'vitest';
import { hashOf } from '../../../src/admin/service/installed/undo.ts';
import { disturbances, failsWith, snapshot } from '../../support/service.js';
import { installed, REFUSED_CHANGE, release } from '../../support/simulated-mac.js';
import { newKey, pem, tempFile } from '../../support/world.js';

const BEFORE_THE_SERVICE_IS_TOLD = { killAt: (call) => call === 'kill' || call === 'bootout' };
const TAKEN_BACK = /an earlier command was interrupted.*taken back/;
const FOLDERS_SECOND_RENAME = 2;
const NEXT_KEY = newKey();

/** A new key, and narrower access. */
function nextSettings({ registry }) {
  registry.auth.addKey('next', NEXT_KEY);
  return ['ANKA_API_KEY_ID=next', `ANKA_API_KEY_FILE=${tempFile(pem(NEXT_KEY))}`, 'ANKA_PROXY_REGISTRY_ACCESS=pull'];
}

/** It is killed as it begins to go back, so the flawed version has been started. */
function killedUpgrade({ install, launchd }, flaw) {
  return install(['--wait', '1ms'], {}, { ...release(flaw), killAt: () => launchd.calls.includes('bootout') });
}

test.each(['crashes', 'passes its trial, but cannot log in'])('an upgrade that %s is taken back', async (flaw) => {
  const mac = await installed();
  const { layout, run, list } = mac;
  const before = snapshot(layout);
  const earlier = { root: realpathSync(layout.program) };
  await killedUpgrade(mac, flaw);
  expect((await run([...REFUSED_CHANGE, '--dry-run'])).stderr).toContain('would be taken back first');

  const { changed, warnings } = JSON.parse((await run([...REFUSED_CHANGE, '--json'], {}, earlier)).stdout);
  expect(changed).toBe(true);
  expect(warnings).toEqual([expect.stringMatching(/taken back, and the previous installation is back/)]);
  expect(snapshot(layout)).toEqual(before);
  expect(await list()).toBe(200);
});

test('the program of a killed upgrade can take that upgrade back, and go on', async () => {
  const mac = await installed();
  await killedUpgrade(mac, 'crashes');
  expect(await mac.install([], {}, { root: realpathSync(mac.layout.program) })).toMatchObject(
    failsWith(/taken back.*the change failed/s),
  );
  expect(await mac.list()).toBe(200);
});

test('a change that the service was never given is taken back without disturbing it', async () => {
  const mac = await installed();
  const before = snapshot(mac.layout);
  await mac.run(['config', 'set', ...nextSettings(mac)], {}, BEFORE_THE_SERVICE_IS_TOLD);
  expect(await mac.run(REFUSED_CHANGE)).toMatchObject(failsWith(TAKEN_BACK));
  expect(snapshot(mac.layout)).toEqual(before);
  expect(disturbances(mac.launchd)).toEqual([]);
});

test('a change stays once the service has served with it, even if its key is revoked later', async () => {
  const mac = await installed();
  await mac.run(['config', 'set', ...nextSettings(mac)], {}, BEFORE_THE_SERVICE_IS_TOLD);
  const stored = mac.settings();
  await mac.launchd.reboot();
  mac.registry.auth.keys.delete('next');
  await mac.launchd.reboot();
  expect(await mac.run(REFUSED_CHANGE)).toMatchObject(failsWith(/what it had changed stays/));
  expect(mac.settings()).toBe(stored);
});

test('an upgrade that works stays, although the settings have been edited since', async () => {
  const { install, run, launchd, layout } = await installed();
  await install([], {}, { ...release(), killAt: (path) => path === layout.undo && launchd.calls.includes('bootout') });
  const program = readlinkSync(layout.program);
  appendFileSync(layout.settings, 'ANKA_PROXY_LOG_LEVEL=warn\n');
  expect(await run(['reload'])).toMatchObject({ code: 0, stderr: expect.stringContaining('had changed stays') });
  expect(readlinkSync(layout.program)).toBe(program);
});

test('a change stays once its files have been edited', async () => {
  const mac = await installed();
  await mac.run(['config', 'set', ...nextSettings(mac)], {}, BEFORE_THE_SERVICE_IS_TOLD);
  appendFileSync(mac.layout.settings, '# Ask ops first.\n');
  const stored = mac.settings();
  expect((await mac.run(['reload'])).code).toBe(0);
  expect(mac.settings()).toBe(stored);
  expect((await mac.health()).upstreams[0].keyId).toBe('next');
});

test.each(['untouched', 'edited'])(
  'an upgrade over a real folder can be killed at each rename, and left %s',
  async (files) => {
    const mac = await installed();
    const { launchd, layout, install, run, list, settings } = mac;
    const flags = nextSettings(mac).flatMap((assignment) => ['--set', assignment]);
    const first = settings();
    let renames = 0;
    for (let wasKilled = true; wasKilled; ) {
      // As MDM places it.
      const folder = realpathSync(layout.program);
      if (folder !== layout.program) {
        rmSync(layout.program);
        cpSync(folder, layout.program, { recursive: true });
      }
      writeFileSync(layout.settings, first);
      let left = ++renames;
      const killAt = (from, to) =>
        typeof to === 'string' && /change-(staged|kept)/.test(from + to) && !to.startsWith('programs/') && --left === 0;
      wasKilled = (await install(flags, {}, { ...release(), killAt })).code === null;
      // Only between the two renames of the folder is there no program.
      if (renames !== FOLDERS_SECOND_RENAME) await launchd.readJob();

      if (files === 'edited') appendFileSync(layout.settings, '# Ask ops first.\n');
      const stored = settings();
      expect((await run(REFUSED_CHANGE, {}, { root: folder })).code).toBe(1);
      if (wasKilled) expect(settings(), `rename ${renames}`).toBe(files === 'edited' ? stored : first);
      expect((await launchd.readJob()).program, `rename ${renames}`).toBe(realpathSync(layout.program));
      expect(await list()).toBe(200);
    }
    expect(renames).toBe(5);
  },
);

test('an upgrade with --no-start keeps the program that runs, until a restart', async () => {
  const { install, run, layout } = await installed();
  const running = realpathSync(layout.program);
  expect((await install(['--no-start'], {}, release())).code).toBe(0);
  expect(existsSync(running)).toBe(true);
  expect((await run(['restart'])).code).toBe(0);
  expect(existsSync(running)).toBe(false);
});

test('an upgrade with --no-start is final, so the restart that follows does not take it back', async () => {
  const { install, run, layout } = await installed();
  expect((await install(['--no-start'], {}, release('crashes'))).code).toBe(0);
  const program = readlinkSync(layout.program);
  expect(await run(['restart'])).toMatchObject(failsWith(/THE SERVICE IS DOWN/));
  expect(readlinkSync(layout.program)).toBe(program);
  expect((await install()).code).toBe(0);
});

test('an undo file that lists a file outside the installation is ignored', async () => {
  const mac = await installed();
  const { undo } = mac.layout;
  const outside = tempFile('mine');
  await mac.run(['config', 'set', ...nextSettings(mac)], {}, BEFORE_THE_SERVICE_IS_TOLD);
  const written = JSON.parse(readFileSync(undo, 'utf8'));
  writeFileSync(
    undo,
    JSON.stringify({ ...written, files: [...written.files, { path: outside, newHash: hashOf(outside) }] }),
  );
  expect((await mac.run(['reload'])).code).toBe(0);
  expect(existsSync(outside)).toBe(true);
});
