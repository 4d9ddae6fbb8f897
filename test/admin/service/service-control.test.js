import { writeFileSync } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { freePort } from '../../../scripts/lib/ports.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { claim } from '../../../src/shared/os/lock.ts';
import { gate, open, seedLayer, sha256 } from '../../support/http.js';
import { disturbances, editSettings, failsWith, flat } from '../../support/service.js';
import { installed } from '../../support/simulated-mac.js';
import { setLimits, until } from '../../support/world.js';

describe('reload', () => {
  test('applies an edit, and refuses one that is wrong', async () => {
    const { run, list, layout, launchd } = await installed();
    editSettings(layout, 'ANKA_PROXY_REGISTRY_ACCESS=pull');
    expect(await run(['reload'])).toMatchObject({ code: 0, stdout: expect.stringContaining('Reloaded, and ready.') });
    expect(await list('DELETE')).toBe(403);
    editSettings(layout, 'ANKA_PROXY_LOG_LEVEL=loud');
    expect(await run(['reload'])).toMatchObject({ code: 78, stderr: expect.stringContaining('ANKA_PROXY_LOG_LEVEL') });
    expect(disturbances(launchd)).toEqual(['kill']);
  });

  test('what waits for a restart shows everywhere, until `restart`', async () => {
    const { ports, run, layout, health } = await installed();
    editSettings(layout, `ANKA_PROXY_OPS_LISTEN=${await freePort()}`);
    for (const command of ['reload', 'status', 'doctor'])
      expect(flat((await run([command])).stdout)).toMatch(
        /restart`?: ANKA_PROXY_OPS_LISTEN|OPS_LISTEN waits for a restart/,
      );
    expect((await health()).pendingRestart).toEqual(['ANKA_PROXY_OPS_LISTEN']);
    expect(await (await fetch(`${ports.ops}/metrics`)).text()).toMatch(/^anka_proxy_restart_pending 1$/m);

    expect((await run(['restart'])).code).toBe(0);
    expect(JSON.parse((await run(['status', '--json'])).stdout)).toMatchObject({ ready: true, pendingRestart: [] });
  });
});

describe('stop and start', () => {
  test('each does nothing if that is so already, whatever the settings file holds', async () => {
    const { run, launchd, layout, settings, list } = await installed();
    const changed = async (...args) => JSON.parse((await run([...args, '--json'])).stdout).changed;
    const good = settings();
    editSettings(layout, 'ANKA_PROXY_LOG_LEVEL=loud');
    expect(await changed('start')).toBe(false);
    expect([await changed('stop', '--dry-run'), await changed('stop'), await changed('stop')]).toEqual([
      true,
      true,
      false,
    ]);
    expect(await run(['reload'])).toMatchObject(failsWith(/not running.*start/));
    expect((await run(['start'])).code).toBe(78);

    writeFileSync(layout.settings, good);
    expect((await run(['config', 'set', 'ANKA_PROXY_REGISTRY_ACCESS=pull'])).stdout).toContain('Stored');
    expect(launchd.job).toBeUndefined();
    expect(await changed('start')).toBe(true);
    expect(await list('DELETE')).toBe(403);
  });
});

describe('a quiet moment', () => {
  /** Returns a function that lets the pull end, and says whether it was whole. */
  async function startPull({ registry, ports, launchd }) {
    const { released, release: finish } = gate();
    const half = Buffer.alloc(2 * MiB);
    const answerInHalves = async (_, response) => {
      response.writeHead(200, { 'Content-Length': 2 * half.length }).write(half);
      await released;
      response.end(half);
    };
    registry.inject(/layer/, answerInHalves, 1);
    const received = buffer(await open(`${ports.registry}/layer`));
    await until(() => launchd.health.underWay);
    return () => {
      finish();
      return received.then(({ length }) => length === 2 * half.length);
    };
  }

  test.each([['restart'], ['stop'], ['uninstall', '--user']])('%s waits for it', async (...args) => {
    const mac = await installed();
    setLimits({ underWayMs: 0, drainQuietMs: 0 });
    const finishPull = await startPull(mac);
    const { output, ended } = mac.start(args);
    await until(() => output.stdout.includes('running requests: 1'));
    expect(disturbances(mac.launchd)).toEqual([]);
    expect(await finishPull()).toBe(true);
    expect((await ended).code).toBe(0);
    expect(disturbances(mac.launchd)).toEqual(['bootout']);
  });

  test('--now leaves a pull to the drain', async () => {
    const mac = await installed();
    setLimits({ drainQuietMs: 0 });
    const finishPull = await startPull(mac);
    const hurried = mac.run(['restart', '--now']);
    await until(() => mac.launchd.health.draining);
    expect(await finishPull()).toBe(true);
    expect((await hurried).code).toBe(0);
  });

  test('after a pull has ended, the command says what it waits for', async () => {
    const mac = await installed();
    await (await startPull(mac))();
    await until(() => mac.launchd.health.activeTransfers === 0);
    const { stdout } = await mac.run(['restart', '--max-wait', '100ms']);
    expect(stdout).toContain('it has paused, and counts as ended after 30s');
    expect(stdout).not.toContain('running requests');
  });
});

test('no change begins while another holds the lock', async () => {
  const { run, layout } = await installed();
  // Process 1 is alive, and wins any race for the lock.
  await claim(layout.home, 1);
  for (const args of [
    ['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'],
    ['uninstall', '--user'],
  ])
    expect(await run(args)).toMatchObject(failsWith(/another change is in progress/));
});

describe('restart', () => {
  test('--max-wait bounds the wait and the drain together', async () => {
    const { registry, ports, run, list } = await installed();
    const pull = await open(ports.registry + (await seedLayer(registry, 20 * MiB)).path);
    expect((await run(['restart', '--max-wait', '100ms'])).code).toBe(0);
    expect(await list()).toBe(200);
    await expect(sha256(pull)).rejects.toThrow(/aborted/);
  });

  test('proves a key that was changed by hand', async () => {
    const { run, layout, list } = await installed();
    editSettings(layout, 'ANKA_API_KEY_ID=nobody');
    expect(await run(['restart'])).toMatchObject({ code: 1, stderr: expect.stringContaining('refused id') });
    expect(await list()).toBe(200);
  });
});
