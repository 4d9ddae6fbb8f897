import { describe, expect, onTestFinished, test } from 'vitest';
import { FakeClock } from '../../../scripts/lib/fake-clock.ts';
import { answer } from '../../../scripts/lib/faults.ts';
import * as status from '../../../src/admin/commands/status.ts';
import { Reloader } from '../../../src/daemon/reload.ts';
import { KeyRefresher } from '../../../src/daemon/sessions/key-refresher.ts';
import { Failure } from '../../../src/shared/failure.ts';
import { HOUR, MINUTE, SECOND } from '../../../src/shared/limits.ts';
import { send, statusOf } from '../../support/http.js';
import { runHere } from '../../support/in-process.js';
import { startStore } from '../../support/key-store.js';
import {
  ANY_PORTS,
  ID,
  KEY,
  NO_GRACE,
  newKey,
  pem,
  startController,
  startProxy,
  startRegistry,
  until,
} from '../../support/world.js';

const NEXT = newKey();

describe('when a key command runs', () => {
  async function setUp(intervalMs = Infinity, chance = 1) {
    const clock = new FakeClock();
    const store = { isUp: true, times: [] };
    const run = async () => {
      store.times.push(clock.now() / SECOND);
      if (!store.isUp) throw new Failure('key-command', 'down');
      return { id: ID, privateKey: KEY };
    };
    const refresher = new KeyRefresher({ run }, { clock, random: () => chance, onRun() {} });
    refresher.intervalMs = intervalMs;
    refresher.refresh();
    await clock.advance(0);
    const refuseFor = async (ms) => {
      for (let passed = 0; passed < ms; passed += SECOND)
        await Promise.all([refresher.refused(), clock.advance(SECOND)]);
    };
    return { clock, store, refresher, refuseFor };
  }

  test.each([
    [HOUR, 0, [0, 2700, 5400]],
    [HOUR, 1, [0, 3600, 7200]],
    [undefined, 0, [0]],
  ])('with an interval of %s ms and a chance of %i', async (intervalMs, chance, times) => {
    const { clock, store } = await setUp(intervalMs, chance);
    await clock.advance(2 * HOUR);
    expect(store.times).toEqual(times);
  });

  test('at the first refusal, then ever more rarely, and at once again after a quiet time', async () => {
    const { clock, store, refuseFor } = await setUp();
    await refuseFor(20 * MINUTE);
    expect(store.times).toEqual([0, 0, 15, 45, 105, 225, 465, 765, 1065]);
    await clock.advance(10 * MINUTE);
    await refuseFor(20 * SECOND);
    expect(store.times.slice(9)).toEqual([1800, 1815]);
  });

  test('after a failure, until it works again', async () => {
    const { clock, store, refresher } = await setUp(HOUR);
    store.isUp = false;
    await clock.advance(HOUR + 10 * MINUTE);
    store.isUp = true;
    await clock.advance(HOUR);
    expect(store.times).toEqual([0, 3600, 3615, 3645, 3705, 3825, 4065, 4365]);
    expect(refresher.streak).toBeUndefined();
  });

  test('never after a stop', async () => {
    const { clock, store, refresher, refuseFor } = await setUp(HOUR);
    refresher.stop();
    await refuseFor(SECOND);
    await clock.advance(2 * HOUR);
    expect(store.times).toEqual([0]);
  });
});

describe('a node that follows a store', () => {
  async function setUp(settings = {}) {
    const [registry, controller, store] = [await startRegistry(), await startController(), startStore()];
    controller.pollMs = 0;
    const urls = { ANKA_PROXY_REGISTRY_URL: registry.url, ANKA_PROXY_CONTROLLER_URL: controller.url };
    const env = { ...urls, ...store.settings, ...NO_GRACE, ...settings };
    const proxy = await startProxy(env);
    return {
      registry,
      controller,
      store,
      proxy,
      env,
      ids: () => proxy.sidecar.health().upstreams.map(({ keyId }) => keyId),
      use: () => Promise.all([statusOf(`${proxy.registry}/registry/vm`), statusOf(`${proxy.queue}/queue/v1/cmd/task`)]),
      shown: async () => (await runHere(status, {}, { ANKA_PROXY_OPS_LISTEN: new URL(proxy.ops).port })).stdout,
    };
  }
  const OFTEN = { ANKA_PROXY_KEY_REFRESH: '1s' };

  test('starts with one run and one handshake at each server, and an unchanged key needs no other', async () => {
    const { registry, controller, store, proxy } = await setUp();
    expect(store.runs()).toBe(1);
    await proxy.reload();
    await until(() => store.runs() === 2 && !proxy.upstream().pendingCredentials);
    expect([registry.auth.hands, controller.auth.hands]).toEqual([1, 1]);
  });

  test('moves to a new key at each server once it works there', async () => {
    const { registry, controller, store, proxy, ids, use } = await setUp(OFTEN);
    const expiresAt = Date.UTC(2099, 0);
    registry.auth.addKey('next', NEXT);
    store.put('next', NEXT, expiresAt);
    await until(() => ids()[0] === 'next' && /refused id next/.test(proxy.upstream(1).pendingCredentials));
    expect(ids()).toEqual(['next', ID]);
    expect(await use()).toEqual([200, 200]);
    expect(Date.parse(proxy.upstream().keyExpiresAt)).toBe(expiresAt);

    controller.auth.addKey('next', NEXT);
    await until(() => ids()[1] === 'next');
    expect((await send(`${proxy.ops}/metrics`)).text.match(/^anka_proxy_key_info.*/gm)).toEqual([
      `anka_proxy_key_info{service="registry",upstream="${registry.url}",key_id="next"} 1`,
      `anka_proxy_key_info{service="controller",upstream="${controller.url}",key_id="next"} 1`,
    ]);
    expect(proxy.sidecar.health().reloads).toBe(0);
  });

  test('loses no request if the old id is deleted before it has asked', async () => {
    const { registry, controller, store, ids, use } = await setUp({ ANKA_PROXY_KEY_REFRESH: 'never' });
    store.put('next', NEXT);
    for (const { auth } of [registry, controller]) {
      auth.addKey('next', NEXT);
      auth.keys.delete(ID);
    }
    // The store answers only after the old key has been refused several times.
    const release = store.hang();
    const statuses = use();
    await until(() => registry.auth.hands > 4);
    release();
    expect(await statuses).toEqual([200, 200]);
    expect(ids()).toEqual(['next', 'next']);
    expect(store.runs()).toBe(2);
  });

  test.each([
    ['down', (store) => store.goDown(), /key not refreshed: ANKA_API_KEY_COMMAND exited with status 1/],
    ['empty', (store) => store.write(''), /key not refreshed: ANKA_API_KEY_COMMAND gave output that is empty/],
    ['without an id', (store) => store.write(pem(NEXT)), /key not refreshed: .* has no Id: line/],
    ['wrong', (store) => store.put(ID, NEXT), /new credentials not in use: this key does not match/],
  ])('goes on, and says so, while the store is %s', async (_, spoil, message) => {
    const { registry, store, proxy, use, shown } = await setUp();
    spoil(store);
    await proxy.reload();
    await until(async () => message.test(await shown()));
    registry.auth.forgetSessions();
    expect(await use()).toEqual([200, 200]);

    store.put(ID, KEY);
    await proxy.reload();
    await until(() => !proxy.upstream().pendingCredentials);
    expect(await shown()).not.toMatch(/not refreshed|not in use/);
  });

  test('goes back with its store to an older key, but not to one that has been deleted', async () => {
    const { registry, controller, store, proxy, ids, use } = await setUp();
    const put = async (id, key) => {
      store.put(id, key);
      await proxy.reload();
    };
    for (const { auth } of [registry, controller]) auth.addKey('next', NEXT);
    await put('next', NEXT);
    await until(() => ids().join() === 'next,next');
    registry.auth.keys.delete(ID);
    await put(ID, KEY);
    await until(() => ids()[1] === ID && /refused id/.test(proxy.upstream().pendingCredentials));
    expect(ids()).toEqual(['next', ID]);
    expect(await use()).toEqual([200, 200]);
  });

  test("follows a second store for the controller's own key", async () => {
    const own = startStore();
    const command = own.settings.ANKA_API_KEY_COMMAND;
    const { controller, proxy, ids } = await setUp({ ANKA_PROXY_CONTROLLER_KEY_COMMAND: command });
    controller.auth.addKey('next', NEXT);
    own.put('next', NEXT);
    await proxy.reload();
    await until(() => ids()[1] === 'next');
    expect(ids()).toEqual([ID, 'next']);
  });

  test('that is down at the start blames the store and no server, and then gets its key', async () => {
    const [registry, store] = [await startRegistry(), startStore()];
    store.goDown();
    const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL: registry.url, ...store.settings }, { ready: false });
    expect(await send(`${proxy.registry}/registry/vm`)).toMatchObject({
      status: 502,
      text: expect.stringContaining('ANKA_API_KEY_COMMAND exited with status 1'),
    });
    expect((await send(`${proxy.ops}/metrics`)).text).not.toMatch(/^anka_proxy_handshakes_total/m);
    store.put(ID, KEY);
    await until(() => proxy.sidecar.health().ready);
    expect(registry.auth.hands).toBe(1);
  });

  test('takes its last key to a new server while the store is down', async () => {
    const { store, proxy, use } = await setUp();
    store.goDown();
    await proxy.reload({ ANKA_PROXY_REGISTRY_URL: (await startRegistry()).url });
    expect(await use()).toEqual([200, 200]);
  });

  test('runs one command for 200 reloads while it hangs, and one more for what they asked', async () => {
    const { store, proxy, use } = await setUp();
    const release = store.hang();
    for (let count = 0; count < 200; count++) await proxy.reload();
    await until(() => store.runs() > 1);
    expect(await use()).toEqual([200, 200]);
    expect(store.runs()).toBe(2);
    release();
    await until(() => !proxy.upstream().pendingCredentials);
    expect(store.runs()).toBe(3);
  });

  function refuseWithoutReason(registry) {
    registry.inject(/./, answer(401, JSON.stringify({ status: 'FAIL', message: 'Authentication Required' })));
  }

  test.each([
    ['an outage', (registry) => registry.stop(), 1],
    ["a gateway's page", (registry) => registry.inject(/./, answer(404, '<html>')), 1],
    ['a refusal of every key', (registry) => registry.auth.keys.clear(), 2],
    ['a refusal that gives no reason', refuseWithoutReason, 2],
  ])('does not turn on the store in %s', async (_, breakIt, runs) => {
    const { registry, store, proxy } = await setUp();
    await breakIt(registry);
    for (let count = 0; count < 5; count++) await statusOf(`${proxy.registry}/registry/vm`);
    await proxy.sidecar.checkUpstreams();
    expect(store.runs()).toBe(runs);
  });

  test('follows a key file that is replaced, and outlasts a broken one', async () => {
    const [registry, store] = [await startRegistry(), startStore()];
    const key = { ANKA_API_KEY_ID: '', ANKA_API_KEY_STRING: '', ANKA_API_KEY_FILE: store.secret };
    const env = { ...ANY_PORTS, ...key, ANKA_PROXY_REGISTRY_URL: registry.url };
    const proxy = await startProxy(env, { limits: { filePollMs: 20 } });
    const reloader = new Reloader(proxy.sidecar, { env });
    onTestFinished(() => reloader.stop());
    reloader.request('settings');
    await until(() => proxy.sidecar.health().reloads === 1);

    store.write('');
    await until(() => /is empty/.test(proxy.sidecar.health().reloadError));
    expect(await statusOf(`${proxy.registry}/registry/vm`)).toBe(200);
    registry.auth.addKey('next', NEXT);
    store.put('next', NEXT);
    await until(() => proxy.upstream().keyId === 'next');
    expect(proxy.sidecar.health().reloadError).toBeNull();
  });
});
