// Only the health check judges an upstream, and a pull or push waits for one that is down.
import { describe, expect, test } from 'vitest';
import { FakeClock } from '../../../scripts/lib/fake-clock.ts';
import { answer, cutAfter, hang } from '../../../scripts/lib/faults.ts';
import * as statusCommand from '../../../src/admin/commands/status.ts';
import { createClock } from '../../../src/daemon/clock.ts';
import { KiB, MiB } from '../../../src/shared/limits.ts';
import { gate, open, push, seedLayer, sha256, statusOf } from '../../support/http.js';
import { runHere } from '../../support/in-process.js';
import { flat } from '../../support/service.js';
import {
  newKey,
  pem,
  startController,
  startPair,
  startProxy,
  startRegistry,
  startTwo,
  tempFolder,
  until,
} from '../../support/world.js';

const JSON_503 = answer(503, '{"status":"FAIL"}', { 'Content-Type': 'application/json' });

const printStatus = ({ ops }) => runHere(statusCommand, {}, { ANKA_PROXY_OPS_LISTEN: new URL(ops).port });

describe('one health check', () => {
  test("one route's 503 is that request's alone", async () => {
    const { first, second, proxy, url } = await startTwo();
    for (const registry of [first, second]) registry.inject(/disk/, JSON_503);
    expect(await statusOf(`${url}/registry/disk`)).toBe(503);
    expect(await statusOf(`${proxy.ops}/readyz`)).toBe(200);
    expect(proxy.upstream().state).toBe('ready');
    expect((await push(url, 100, { chunked: true })).status).toBe(200);
    expect(first.layers.byName.size).toBe(1);
    expect(second.layers.byName.size).toBe(0);
  });

  test('reads wait for the handshake of a server that has lost its sessions', async () => {
    const { first, list, counts } = await startTwo();
    const { fault, held, release } = gate();
    first.auth.forgetSessions();
    first.inject(/hand/, fault);
    const reads = [list()];
    await until(() => held.length === 1);
    reads.push(list(), list(), list());
    await statusOf(`${first.url}/livez`);
    release();
    expect(await Promise.all(reads)).toEqual([200, 200, 200, 200]);
    expect(counts()[1]).toBe(0);
  });

  test('a renewal that hangs is `degraded`, and reads stay', async () => {
    const clock = new FakeClock();
    const { first, proxy, list, counts } = await startTwo({}, { clock, limits: { callMs: 300 }, random: () => 0 });
    first.inject(/hand/, hang);
    await clock.advance(121_000);
    await until(() => proxy.upstream().state !== 'ready');
    expect(proxy.upstream().state).toBe('degraded');
    expect(await list()).toBe(200);
    expect(counts()).toEqual([1, 0]);
  });

  test('a route that always answers 401 costs neither a handshake nor many probes', async () => {
    const { registry, proxy, url } = await startPair();
    registry.inject(/odd/, answer(401));
    for (let count = 0; count < 30; count++) expect(await statusOf(`${url}/odd`)).toBe(401);
    expect(registry.auth.hands).toBe(1);
    expect(proxy.upstream().sessionTtlSeconds).toBe(300);
    expect(registry.requests.filter(({ url }) => /status/.test(url)).length).toBeLessThan(15);
  });

  test('a slow hand gets longer at the second attempt', async () => {
    const registry = await startRegistry();
    registry.inject(/hand/, () => new Promise((resolve) => setTimeout(resolve, 700, 'continue')));
    await startProxy({ ANKA_PROXY_REGISTRY_URL: registry.url }, { limits: { callMs: 600 } });
    expect(registry.requests.filter(({ url }) => /hand/.test(url))).toHaveLength(2);
  });

  test('the old key renews while a new key command is still running', async () => {
    const { registry, proxy, url } = await startPair();
    const flag = `${tempFolder()}/go`;
    const command = `until [ -e ${flag} ] || [ ! -d ${flag.slice(0, -3)} ]; do sleep 0.1; done`;
    await proxy.reload({ ANKA_API_KEY_STRING: '', ANKA_API_KEY_COMMAND: command, PATH: '/usr/bin:/bin' });
    registry.auth.forgetSessions();
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
    expect(proxy.upstream().pendingCredentials).toBe('they are being tried');
  });

  test('a reloaded credential is shown only to the servers that it was written for', async () => {
    const [{ registry, proxy }, other, next] = [await startPair(), await startRegistry(), newKey()];
    other.auth.addKey('next', next);
    await proxy.reload({ ANKA_PROXY_REGISTRY_URL: other.url, ANKA_API_KEY_ID: 'next', ANKA_API_KEY_STRING: pem(next) });
    await expect.poll(() => proxy.upstream()).toMatchObject({ url: other.url, state: 'ready', keyId: 'next' });
    expect(registry.auth.hands).toBe(1);
  });
});

describe('waiting', () => {
  const SIZE = 128 * KiB;

  async function afterOneLayer(settings, { limits, ...options } = {}) {
    options.limits = { largeBodyBytes: SIZE, ...limits };
    const pair = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '0', ...settings }, options);
    const { path, hash } = await seedLayer(pair.registry, SIZE);
    const pull = async () => sha256(await open(pair.url + path));
    await pull();
    return {
      ...pair,
      hash,
      pull,
      waiting: () => pair.proxy.sidecar.health().transfers.filter(({ waitingFor }) => waitingFor),
    };
  }

  test('the next layer of a pull or a push waits out an outage, and `status` says why', async () => {
    const { registry, proxy, url, pull, hash, waiting } = await afterOneLayer();
    await registry.stop();
    const layers = Promise.all([pull(), push(url, 2 * MiB)]);
    await until(() => waiting().length === 2);
    const { stdout } = await printStatus(proxy);
    expect(flat(stdout)).toMatch(/waiting: .* refused the connection/);
    expect(Math.max(...stdout.split('\n').map(({ length }) => length))).toBeLessThanOrEqual(80);
    await registry.start();
    expect(await layers).toMatchObject([hash, { status: 200 }]);
  });

  test('ends with ANKA_PROXY_OUTAGE_WAIT', async () => {
    const { registry, url } = await afterOneLayer({ ANKA_PROXY_OUTAGE_WAIT: '300ms' });
    await registry.stop();
    expect(await statusOf(`${url}/registry/vm`)).toBe(502);
  });

  test('covers errors just after an outage, but not a route that stays broken', async () => {
    const { registry, url, waiting } = await afterOneLayer({}, { limits: { settlingMs: 800 } });
    registry.inject(/disk/, JSON_503);
    registry.inject(/vm/, JSON_503, 2);
    await registry.stop();
    const statuses = Promise.all([statusOf(`${url}/registry/vm`), statusOf(`${url}/registry/disk`)]);
    await until(() => waiting().length === 2);
    await registry.start();
    expect(await statuses).toEqual([200, 503]);
  });

  test('is also for a request whose server goes down while it pauses for another reason', async () => {
    let shift = 0;
    const clock = createClock(undefined, () => Date.now() + shift);
    const { registry, proxy, url, waiting } = await afterOneLayer({ ANKA_PROXY_OUTAGE_GRACE: '20s' }, { clock });
    const mend = registry.inject(/vm/, answer(500));
    const status = statusOf(`${url}/registry/vm`);
    await until(() => waiting().length === 1);
    await registry.stop();
    const other = statusOf(`${url}/registry/disk`);
    await until(() => proxy.upstream().state === 'unreachable');
    shift += 30_000;
    await expect.poll(() => waiting().map(({ waitingFor }) => /refused/.test(waitingFor))).toEqual([true, true]);
    mend();
    await registry.start();
    expect(await Promise.all([status, other])).toEqual([200, 200]);
  });

  test("ends in the gateway's own answer, though that has waited longer than a stall", async () => {
    const { registry, url } = await afterOneLayer({
      ANKA_PROXY_OUTAGE_WAIT: '500ms',
      ANKA_PROXY_STALL_TIMEOUT: '100ms',
    });
    registry.inject(/./, answer(503, 'no backend'));
    expect(await statusOf(`${url}/registry/vm`)).toBe(503);
  });

  test('is not for the queue, nor for a credential that is refused', async () => {
    const controller = await startController();
    const { registry, proxy, url } = await afterOneLayer({ ANKA_PROXY_CONTROLLER_URL: controller.url });
    await controller.stop();
    registry.auth.keys.clear();
    expect(await statusOf(`${proxy.queue}/queue/v1/cmd/task`)).toBe(502);
    expect(await statusOf(`${url}/registry/vm`)).toBe(502);
  });

  test('obeys Retry-After', async () => {
    const { registry, pull, hash } = await afterOneLayer();
    const times = [];
    registry.inject(/layers/, () => times.push(performance.now()) && 'continue');
    registry.inject(
      /layers/,
      (request, response) =>
        (times.length === 1 ? cutAfter(SIZE / 2) : answer(429, '', { 'Retry-After': '1' }))(request, response),
      2,
    );
    expect(await pull()).toEqual(hash);
    expect(times.length).toBe(3);
    expect(times[2] - times[1]).toBeGreaterThan(990);
  });
});
