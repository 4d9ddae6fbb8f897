import { appendFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { freePort } from '../../scripts/lib/ports.ts';
import { untilQuiet } from '../../src/change/quiet.ts';
import { MiB } from '../../src/limits.ts';
import { isReady } from '../support/command.js';
import { open, seedLayer, sha256 } from '../support/http.js';
import { flat, installed, snapshot } from '../support/service.js';
import { forwardedTo, KEY, pem, tempFile, tempFolder, until } from '../support/world.js';

describe('reload', () => {
  test('applies an edit, and reports one that is wrong', async () => {
    const { run, list, layout } = await installed();
    appendFileSync(layout.settings, 'ANKA_PROXY_REGISTRY_ACCESS=pull\n');
    expect(await run(['reload'])).toMatchObject({ code: 0, stdout: 'Reloaded, and ready.\n' });
    expect(await list('DELETE')).toBe(403);
    appendFileSync(layout.settings, 'ANKA_API_KEY_ID=nobody\n');
    expect(await run(['reload'])).toMatchObject({ code: 1, stderr: expect.stringMatching(/old credentials.*nobody/) });
    appendFileSync(layout.settings, 'ANKA_PROXY_LOG_LEVEL=loud\n');
    expect(await run(['reload'])).toMatchObject({ code: 1, stderr: expect.stringContaining('ANKA_PROXY_LOG_LEVEL') });
    expect(await list()).toBe(200);
  });

  test('what waits for a restart shows everywhere, until `restart`', async () => {
    const { ports, run, layout, health } = await installed();
    appendFileSync(layout.settings, `ANKA_PROXY_OPS_LISTEN=${await freePort()}\n`);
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

describe('restart', () => {
  test('waits while a pull is under way, lets no other change in, and --now does not wait', async () => {
    const { registry, ports, start, run, launchd, health } = await installed();
    const { path, hash } = await seedLayer(registry, 40 * MiB);
    const { pid } = await health();
    const pull = await open(ports.registry + path);
    const waiting = start(['restart']);
    await until(() => waiting.stdout.includes('running requests: 1'));
    expect(await run(['config', 'set', 'ANKA_PROXY_LOG_LEVEL=warn'])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('another change'),
    });
    waiting.child.kill('SIGINT');
    await waiting.ended;
    expect(launchd.calls.join()).not.toContain('bootout');

    const hurried = run(['restart', '--now']);
    await until(async () => !(await isReady(ports)));
    expect(await sha256(pull)).toEqual(hash);
    expect((await hurried).code).toBe(0);
    expect((await health()).pid).not.toBe(pid);
  });

  test('--max-wait bounds the wait and the drain together', async () => {
    const { registry, ports, run, list } = await installed();
    const pull = await open(ports.registry + (await seedLayer(registry, 40 * MiB)).path);
    expect((await run(['restart', '--max-wait', '1s'])).code).toBe(0);
    expect(await list()).toBe(200);
    await expect(sha256(pull)).rejects.toThrow(/aborted/);
  });

  test('proves a key that was changed by hand', async () => {
    const { run, layout, list } = await installed();
    appendFileSync(layout.settings, 'ANKA_API_KEY_ID=nobody\n');
    expect(await run(['restart'])).toMatchObject({ code: 1, stderr: expect.stringContaining('refused id') });
    expect(await list()).toBe(200);
  });

  test('goes by the count of bytes with version 0.1, which does not say what is under way', async () => {
    let now = 0;
    let bytes = 5 * MiB;
    const server = createServer(({ url }, response) =>
      response.end(
        url === '/health'
          ? '{"upstreams":[],"transfers":[]}'
          : `anka_proxy_bytes_total{listener="registry",direction="out"} ${bytes}\n`,
      ),
    );
    const port = await freePort();
    await new Promise((resolve) => server.listen(port, '127.0.0.1', resolve));
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
    onTestFinished(() => {
      clock.mockRestore();
      server.close();
    });
    const onBusy = () => {
      now += 20_000;
      bytes += now <= 40_000 ? 5 * MiB : 100;
    };
    expect(await untilQuiet({ host: '127.0.0.1', port }, 100_000, onBusy)).toBe(true);
    expect(now).toBe(80_000);
  });
});

describe('a change that is interrupted', () => {
  test('by Ctrl-C goes back by itself', async () => {
    const { registry, start, launchd, layout, list } = await installed();
    const before = snapshot(layout);
    const flag = join(tempFolder(), 'used');
    const command = `ANKA_API_KEY_COMMAND=mkdir ${flag} && cat ${tempFile(pem(KEY))}`;
    const upgrade = start(['install', '--user', '--set', command, '--set', 'ANKA_PROXY_DRAIN_TIMEOUT=1s']);
    await until(() => launchd.calls.filter((call) => call.startsWith('bootstrap')).length === 2);
    upgrade.child.kill('SIGINT');
    expect(await upgrade.ended).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/is back: it was interrupted/),
    });
    expect(snapshot(layout)).toEqual(before);
    expect(await list()).toBe(200);
    expect(forwardedTo(registry).length).toBe(1);
  });
});
