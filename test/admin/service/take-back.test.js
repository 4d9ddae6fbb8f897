// A change that the service does not confirm is taken back.

import fs, { appendFileSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { answer } from '../../../scripts/lib/faults.ts';
import { freePort } from '../../../scripts/lib/ports.ts';
import { gate } from '../../support/http.js';
import { editSettings, failsWith, snapshot } from '../../support/service.js';
import { installed, release } from '../../support/simulated-mac.js';
import { KEY, pem, replaceBuiltin, startRegistry, tempFile, tempFolder, until } from '../../support/world.js';

/** Gives the key this many times, and then fails. */
function keyCommandThatWorks(times) {
  const runs = join(tempFolder(), 'runs');
  return `ANKA_API_KEY_COMMAND=echo >> ${runs}; [ $(wc -l < ${runs}) -le ${times} ] && cat ${tempFile(pem(KEY))}`;
}

describe('confirm, or go back', () => {
  test('failed upgrades leave one program, and a crash does not use up the wait', async () => {
    const { install, layout, list } = await installed();
    const before = snapshot(layout);
    const crashing = await install(['--wait', '1h'], {}, release('crashes'));
    expect(crashing).toMatchObject(failsWith(/previous installation is back: the service exited with code 3/));
    const mute = await install(['--wait', '100ms'], {}, release('passes its trial, but cannot log in'));
    expect(mute).toMatchObject(failsWith(/previous installation is back/));
    expect(readdirSync(layout.programs)).toHaveLength(1);
    expect(snapshot(layout)).toEqual(before);
    expect(await list()).toBe(200);
  });

  test('a change that fails while it writes leaves no copy of the key', async () => {
    const { firstInstall, layout } = await installed();
    // Like a change of account, this makes the change write a whole private folder.
    rmSync(layout.privateDir, { recursive: true });
    const before = snapshot(layout);
    const logUnderFile = `ANKA_PROXY_LOG_FILE=${tempFile('')}/logs/proxy.log`;
    expect(await firstInstall(['--set', logUnderFile])).toMatchObject(failsWith(/nothing was changed/));
    expect(snapshot(layout)).toEqual(before);
  });

  test('going back needs no free space', async () => {
    const { start, launchd, layout, list } = await installed();
    const before = snapshot(layout);
    const flawed = release('passes its trial, but cannot log in');
    const upgrade = start(['install', '--user', '--set', 'ANKA_PROXY_DRAIN_TIMEOUT=1s'], {}, flawed);
    await until(() => launchd.calls.includes('bootout'));
    const isFull = () => {
      throw Object.assign(new Error('no space left'), { code: 'ENOSPC' });
    };
    const { openSync } = fs;
    replaceBuiltin(fs, 'openSync', (path, flags, mode) => (flags === 'wx' ? isFull() : openSync(path, flags, mode)));
    replaceBuiltin(fs, 'symlinkSync', isFull);
    process.listeners('SIGINT').at(-1)();
    expect(await upgrade.ended).toMatchObject(failsWith(/installation is back/));
    expect(snapshot(layout)).toEqual(before);
    expect(await list()).toBe(200);
  });

  test('a server that served before has to serve afterwards, although the change had no trial', async () => {
    const { registry, run, settings } = await installed();
    const before = settings();
    registry.inject(/hand/, answer(503));
    const move = ['config', 'set', `ANKA_PROXY_REGISTRY_LISTEN=${await freePort()}`, '--wait', '50ms'];
    expect(await run(move)).toMatchObject(failsWith(/the change failed, and the previous files are back/));
    expect(settings()).toBe(before);
  });

  test('Ctrl-C takes a change back', async () => {
    const { start, launchd, layout, list } = await installed();
    const before = snapshot(layout);
    const upgrade = start(['install', '--user'], {}, release('passes its trial, but cannot log in'));
    await until(() => launchd.calls.includes('bootout'));
    process.listeners('SIGINT').at(-1)();
    expect(await upgrade.ended).toMatchObject(failsWith(/is back: it was interrupted/));
    expect(snapshot(layout)).toEqual(before);
    expect(await list()).toBe(200);
  });

  test('a change stays if taking it back would lose an edit that was made meanwhile', async () => {
    const { start, launchd, layout, settings } = await installed();
    const flawed = release('passes its trial, but cannot log in');
    const upgrade = start(['install', '--user', '--set', 'ANKA_PROXY_LOG_LEVEL=warn'], {}, flawed);
    await until(() => launchd.calls.includes('bootout'));
    appendFileSync(layout.settings, '# Ask ops first.\n');
    process.listeners('SIGINT').at(-1)();
    expect(await upgrade.ended).toMatchObject(failsWith(/failed, but stays/));
    expect(settings()).toContain('Ask ops first');
  });

  test('a service that was stopped is stopped again', async () => {
    const { install, run, launchd } = await installed();
    await run(['stop']);
    expect(await install([], {}, release('crashes'))).toMatchObject(failsWith(/with the service stopped/));
    expect(launchd.job).toBeUndefined();
  });

  /** Its first handshake, which is the trial's, is the only one that it answers. */
  async function slowRegistry() {
    const slow = await startRegistry();
    slow.inject({ test: (request) => /hand/.test(request) && slow.auth.shakes > 0 }, gate().fault);
    return slow;
  }

  test('a reload that is not confirmed in time goes back to the settings that ran, and leaves the edit', async () => {
    const { registry, run, layout, health, settings } = await installed();
    editSettings(layout, `ANKA_PROXY_REGISTRY_URL=${(await slowRegistry()).url}`);
    const edited = settings();
    expect(await run(['reload', '--wait', '50ms'])).toMatchObject(failsWith(/still holds.*installation is back/s));
    expect((await health()).upstreams).toMatchObject([{ url: registry.url, state: 'ready' }]);
    expect(settings()).toBe(edited);
  });

  test('if there is no copy of the settings that ran, it says that the edit is in force', async () => {
    const { run, launchd, layout, health } = await installed();
    editSettings(layout, 'ANKA_PROXY_LOG_LEVEL=warn');
    await launchd.reboot();
    const slow = await slowRegistry();
    editSettings(layout, `ANKA_PROXY_REGISTRY_URL=${slow.url}`);
    const reload = run(['reload', '--wait', '50ms']);
    await until(() => launchd.calls.filter((call) => call === 'kill').length === 2);
    await slow.stop();
    expect(await reload).toMatchObject(failsWith(/runs the edited settings file/));
    expect((await health()).upstreams[0].url).toBe(slow.url);
  });

  test('it says so if the service stays down', async () => {
    const { install, launchd } = await installed();
    launchd.bootstrapFails = true;
    const { code, stderr } = await install([], {}, release());
    expect(code).toBe(1);
    expect(stderr).toContain('THE SERVICE IS DOWN');
    expect(stderr).not.toContain('installation is back');
  });

  test('a placed file that fails only in the service is not what the service goes back to', async () => {
    const { run, layout, list, settings } = await installed();
    const placed = `${settings().replace(/.*KEY_FILE.*/, '')}${keyCommandThatWorks(1)}\n`;
    writeFileSync(layout.settings, placed);
    expect(await run(['restart', '--wait', '100ms'])).toMatchObject(failsWith(/still holds.*installation is back/s));
    expect(await list()).toBe(200);
    expect(settings()).toBe(placed);
  });
});
