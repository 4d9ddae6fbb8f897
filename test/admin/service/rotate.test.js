import { describe, expect, test } from 'vitest';
import { answer } from '../../../scripts/lib/faults.ts';
import { failsWith, flat, ROOT_TOKEN, snapshot } from '../../support/service.js';
import { installed } from '../../support/simulated-mac.js';
import { ID, KEY, newKey, startController } from '../../support/world.js';

describe('rotate', () => {
  const withToken = { ANKA_ROOT_TOKEN: ROOT_TOKEN };

  test("moves the service to a new key with the old one's groups, and says when it expires", async () => {
    const { registry, ports, launchd, run, list, health, settings } = await installed();
    registry.auth.addKey(ID, KEY, ['nodes']);
    const { pid } = await health();
    const { code, stdout } = await run(['rotate', '--id', '../../next key', '--ttl', '10d'], withToken);
    expect(code).toBe(0);
    expect(flat(stdout)).toMatch(/expires in 10d.*no longer uses node-1. That id may be deleted/);
    registry.auth.keys.delete(ID);
    expect(await list()).toBe(200);
    expect((await health()).pid).toEqual(pid);
    expect(settings()).not.toContain(ROOT_TOKEN);

    const { groups, expiresAt } = registry.auth.keys.get('../../next key');
    expect(groups).toEqual(['nodes']);
    expect((await health()).upstreams[0].keyExpiresAt).toEqual(new Date(expiresAt).toISOString());
    expect(await (await fetch(`${ports.ops}/metrics`)).text()).toMatch(
      new RegExp(`^anka_proxy_key_expiry_timestamp_seconds{.*} ${Math.floor(expiresAt / 1e4)}`, 'm'),
    );
    expect(launchd.lines.map(({ msg }) => msg).join()).toMatch(/expires in 10d.*rotate/);
    for (const command of ['status', 'doctor'])
      expect(flat((await run([command])).stdout)).toMatch(/expires in 10d.*rotate/);
  }, 60_000);

  test('does not guess the groups, and never registers a retired key again', async () => {
    const { registry, run, list } = await installed();
    const rotate = (id) => run(['rotate', '--id', id, '--ttl', '90d'], withToken);
    registry.inject(/^GET .*apikey/, answer(503), 1);
    expect(await rotate('blue')).toMatchObject({ code: 1, stderr: expect.stringContaining('--group') });
    expect(registry.auth.keys.has('blue')).toBe(false);
    expect((await rotate('blue')).code).toBe(0);
    expect((await rotate('green')).code).toBe(0);
    registry.auth.keys.delete('blue');
    expect(await rotate('blue')).toMatchObject({ code: 1, stderr: expect.stringContaining('choose a new --id') });
    expect(registry.auth.keys.has('blue')).toBe(false);
    expect(await list()).toBe(200);
  });

  test('all that can refuse it comes before a key is written or posted, and so does the end of a dry run', async () => {
    const controller = await startController({ rootToken: ROOT_TOKEN });
    const { registry, run, layout } = await installed(['--controller', controller.url]);
    const rotate = (id, flags = [], env = withToken) => run(['rotate', '--id', id, '--ttl', '90d', ...flags], env);
    const before = snapshot(layout);
    controller.auth.addKey('theirs', newKey());
    expect(await rotate('theirs')).toMatchObject(failsWith(/theirs is taken at .*choose a new --id/));
    for (const flags of [[], ['--group', 'nodes']])
      expect(await rotate('next', flags, { ANKA_ROOT_TOKEN: 'another-token' })).toMatchObject(
        failsWith(/refused the root token/),
      );
    expect(JSON.parse((await rotate('next', ['--dry-run', '--json'])).stdout)).toMatchObject({
      changed: true,
      differences: ['ANKA_API_KEY_ID: node-1 -> next', expect.stringContaining('uak-next.pem')],
    });
    // Without its list of keys, a server still shows by a challenge that it knows an id.
    controller.inject(/^GET .*apikey/, answer(404));
    expect(await rotate('theirs', ['--group', 'nodes'])).toMatchObject(failsWith(/theirs is taken/));
    await controller.stop();
    expect(await rotate('next', ['--group', 'nodes'])).toMatchObject(failsWith(/cannot be reached/));

    expect(snapshot(layout)).toEqual(before);
    const requests = [...registry.requests, ...controller.requests];
    expect(requests.filter(({ method, url }) => method === 'POST' && url.includes('apikey'))).toEqual([]);
  });

  test('a key that fails its trial is said to be stored, and serves once its groups are mended', async () => {
    const { registry, run, health } = await installed();
    const rotate = () => run(['rotate', '--id', 'next', '--ttl', '90d', '--group', 'pullers'], withToken);
    registry.auth.groups.set('pullers', ['pull_vm']);
    expect(await rotate()).toMatchObject(failsWith(/next is registered and stored.*list_vms/));
    registry.auth.groups.get('pullers').push('list_vms');
    expect((await rotate()).code).toBe(0);
    expect((await health()).upstreams[0].keyId).toBe('next');
  });

  test('that fails leaves the present key in use, and goes on when it is run again', async () => {
    const controller = await startController({ rootToken: ROOT_TOKEN });
    const { registry, run, health, layout } = await installed(['--controller', controller.url]);
    const rotate = (id, env = withToken) => run(['rotate', '--id', id, '--ttl', '90d'], env);
    const before = snapshot(layout);
    expect(await rotate('next', {})).toMatchObject({ code: 78, stderr: expect.stringContaining('ANKA_ROOT_TOKEN') });
    expect(await rotate(ID)).toMatchObject({ code: 64, stderr: expect.stringContaining('a new --id') });
    expect(snapshot(layout)).toEqual(before);

    controller.inject(/^POST .*apikey/, answer(500), 1);
    expect(await rotate('next')).toMatchObject({ code: 1, stderr: expect.stringContaining('keeps its present key') });
    expect(registry.auth.keys.has('next')).toBe(true);
    expect((await health()).upstreams.map(({ keyId }) => keyId)).toEqual([ID, ID]);
    expect((await rotate('next')).code).toBe(0);
    expect((await health()).upstreams.map(({ keyId }) => keyId)).toEqual(['next', 'next']);
  }, 60_000);
});
