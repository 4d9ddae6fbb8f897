// Only the health check judges an upstream, and a pull or push waits for one that is down.
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { answer, cutAfter, hang, reset, stallAfter } from '../../scripts/lib/faults.ts';
import { createClock } from '../../src/clock.ts';
import { MiB } from '../../src/limits.ts';
import { cli } from '../support/command.js';
import { gate, open, push, seedLayer, send, sha256, statusOf } from '../support/http.js';
import { flat } from '../support/service.js';
import {
  forwardedTo,
  ID,
  KEY,
  newKey,
  pem,
  startController,
  startPair,
  startProxy,
  startRegistry,
  startTwo,
  tempFile,
  tempFolder,
  until,
} from '../support/world.js';

const JSON_503 = answer(503, '{"status":"FAIL"}', { 'Content-Type': 'application/json' });

describe('one health check', () => {
  test("one route's 503 is that request's alone", async () => {
    const { first, second, proxy, url } = await startTwo();
    for (const registry of [first, second]) registry.inject(/disk/, JSON_503);
    expect(await statusOf(`${url}/registry/disk`)).toBe(503);
    expect(await statusOf(`${proxy.ops}/readyz`)).toBe(200);
    expect(proxy.upstream().state).toBe('ready');
    expect((await push(url, 2 * MiB)).status).toBe(200);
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
    let shift = 0;
    const clock = createClock(undefined, () => Date.now() + shift);
    const { first, proxy, list, counts } = await startTwo({}, { clock, limits: { callMs: 300 }, random: () => 0 });
    first.inject(/hand/, hang);
    shift = 230_000;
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

describe('never twice', () => {
  test('under any run of faults at two servers, no write is acted on twice', async () => {
    const { first, second, url } = await startTwo({
      ANKA_PROXY_OUTAGE_GRACE: '300ms',
      ANKA_PROXY_OUTAGE_WAIT: '300ms',
    });
    const replies = {
      reset,
      200: answer(200),
      401: answer(401),
      429: answer(429, '', { 'Retry-After': '0' }),
      500: answer(500),
      502: answer(502),
      503: JSON_503,
    };
    let [script, seen] = [[], []];
    for (const registry of [first, second])
      registry.inject(/odd/, (request, response) => {
        seen.push(script.shift() ?? '200');
        if (seen.at(-1) === 'session lost') registry.auth.forgetSessions();
        (replies[seen.at(-1)] ?? replies[401])(request, response);
      });
    const faults = fc.array(fc.constantFrom(...Object.keys(replies), '401', 'session lost'), { maxLength: 4 });
    const holds = fc.asyncProperty(
      faults,
      fc.constantFrom('POST', 'PUT', 'DELETE'),
      fc.nat(2000),
      async (run, method, size) => {
        [script, seen] = [[...run], []];
        await send(`${url}/odd`, { method, body: Buffer.alloc(size) });
        expect(seen.slice(0, -1).filter((reply) => reply !== '401' && reply !== 'session lost')).toEqual([]);
      },
    );
    await fc.assert(holds, { seed: 9, numRuns: 40 });
  });

  test('a body that is no longer whole is not replayed', async () => {
    const { registry, url } = await startPair();
    registry.inject(/^PUT/, (request, response) => request.resume().on('end', () => response.writeHead(401).end()), 1);
    expect((await push(url, 4 * MiB)).status).toBe(401);
    expect(forwardedTo(registry).length).toBe(1);
  });

  test('a write is not put on a connection that has been idle, which a gateway may be closing', async () => {
    const { registry, url } = await startPair({}, { limits: { writeReuseMs: 0 } });
    await statusOf(`${url}/registry/vm`);
    const used = new Set(registry.requests.map(({ socket }) => socket));
    registry.inject(/./, ({ socket }) => (used.has(socket) ? socket.destroy() : 'continue'));
    expect((await push(url, 100)).status).toBe(200);
  });
});

describe('waiting', () => {
  async function afterOneLayer(settings, options) {
    const pair = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '0', ...settings }, options);
    const { path, hash } = await seedLayer(pair.registry, 2 * MiB);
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
    const layers = Promise.all([pull(), push(url, 5 * MiB)]);
    await until(() => waiting().length === 2);
    const { stdout } = await cli(['status'], { ANKA_PROXY_OPS_LISTEN: new URL(proxy.ops).port });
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
    const { registry, url, waiting } = await afterOneLayer({}, { limits: { settlingMs: 1500 } });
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
    const { registry, url } = await afterOneLayer({ ANKA_PROXY_OUTAGE_WAIT: '1s', ANKA_PROXY_STALL_TIMEOUT: '100ms' });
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
        (times.length === 1 ? cutAfter(MiB) : answer(429, '', { 'Retry-After': '1' }))(request, response),
      2,
    );
    expect(await pull()).toEqual(hash);
    expect(times.length).toBe(3);
    expect(times[2] - times[1]).toBeGreaterThan(990);
  });
});

describe('resume by proof', () => {
  const SIZE = 6 * MiB;
  const KINDS = ['ignores ranges', 'weak validator', 'changing validator', 'no validator', 'chunked'];

  async function setUp(style) {
    const pair = await startPair();
    pair.registry.layers.style = style;
    const { path, hash } = await seedLayer(pair.registry, SIZE);
    return { ...pair, hash, pull: async () => sha256(await open(pair.url + path)) };
  }

  test.each(KINDS)('finishes a download (%s) that is cut, also while it catches up', async (style) => {
    const { registry, pull, hash } = await setUp(style);
    const cuts = [2 * MiB + 7, MiB, 4 * MiB + 1];
    registry.inject(/layers/, (request, response) => cutAfter(cuts.shift())(request, response), 3);
    expect(await pull()).toBe(hash);
  });

  test.each(KINDS)('never splices another file (%s)', async (style) => {
    const { registry, pull } = await setUp(style);
    const replace = (response) => seedLayer(registry, SIZE, 'layer', 'other').then(() => response.destroy());
    registry.inject(/layers/, stallAfter(SIZE / 2, replace), 1);
    await expect(pull()).rejects.toThrow(/aborted/);
  });

  test.each([
    ['no validator', SIZE + 1],
    ['chunked', MiB],
  ])('cuts a download (%s) that starts the same but is now %i bytes long', async (style, size) => {
    const { registry, pull } = await setUp(style);
    registry.inject(
      /layers/,
      stallAfter(SIZE / 2, (response) => seedLayer(registry, size).then(() => response.destroy())),
      1,
    );
    await expect(pull()).rejects.toThrow(/aborted/);
  });

  test('gives up after three re-reads that get no further', async () => {
    const { registry, pull } = await setUp('no validator');
    registry.inject(/layers/, cutAfter(MiB));
    await expect(pull()).rejects.toThrow(/aborted/);
    expect(forwardedTo(registry)).toHaveLength(4);
  });

  test('shows the catching up', async () => {
    const { registry, proxy, pull, hash } = await setUp('chunked');
    let cutAgain;
    const faults = [
      cutAfter(4 * MiB),
      stallAfter(MiB, (response) => {
        cutAgain = () => response.destroy();
      }),
    ];
    registry.inject(/layers/, (request, response) => faults.shift()(request, response), 2);
    const pulled = pull();
    await until(() => proxy.sidecar.health().transfers[0]?.catchingUp?.bytes === MiB);
    expect((await cli(['status'], { ANKA_PROXY_OPS_LISTEN: new URL(proxy.ops).port })).stdout).toMatch(
      /catching up: \d+% of/,
    );
    cutAgain();
    expect(await pulled).toBe(hash);
  });

  test('goes on at another server of the list, without trusting the validator there', async () => {
    const { first, second, url } = await startTwo();
    const [{ path, hash }] = [await seedLayer(first, SIZE), await seedLayer(second, SIZE)];
    first.inject(
      /layers/,
      stallAfter(SIZE / 2, () => first.stop()),
    );
    expect(await sha256(await open(url + path))).toEqual(hash);
    expect(forwardedTo(second).map(({ headers }) => headers.range)).toEqual([undefined]);
  });
});

describe('writes', () => {
  test('go only to ANKA_PROXY_PUSH_URL, even while that is down', async () => {
    const [replica, primary] = [await startRegistry(), await startRegistry()];
    const urls = { ANKA_PROXY_REGISTRY_URL: `${replica.url},${primary.url}`, ANKA_PROXY_PUSH_URL: `${primary.url}/` };
    const proxy = await startProxy({ ...urls, ANKA_PROXY_OUTAGE_GRACE: '0' });
    expect(await statusOf(`${proxy.registry}/registry/vm`)).toBe(200);
    expect((await push(proxy.registry, 100)).status).toBe(200);
    await primary.stop();
    expect((await push(proxy.registry, 200)).status).toBe(502);
    expect(await statusOf(`${proxy.registry}/registry/vm`, { method: 'DELETE' })).toBe(502);
    expect(forwardedTo(replica).filter(({ method }) => method !== 'GET')).toEqual([]);
    expect(proxy.logged(/PUSH_URL/)).toEqual([]);
  });

  test('get a warning, at start and in doctor, where several registries may take them', async () => {
    const { first, second, proxy } = await startTwo();
    expect(proxy.logged(/set ANKA_PROXY_PUSH_URL/)).toHaveLength(1);
    const flags = ['--registry', `${first.url},${second.url}`, '--key-id', ID, '--key-file', tempFile(pem(KEY))];
    expect((await cli(['doctor', ...flags])).stdout).toContain('ANKA_PROXY_PUSH_URL');
  });

  test('stay with a push that is running, however long it runs', async () => {
    const { first, second, url, bothReady, skipAhead } = await startTwo();
    await first.stop();
    const { fault, held, release } = gate();
    second.inject(/^PUT/, fault, 1);
    const running = push(url, 100);
    await until(() => held.length === 1);
    await first.start();
    skipAhead(130_000);
    await bothReady();
    expect((await push(url, 200)).status).toBe(200);
    expect(forwardedTo(first)).toEqual([]);
    release();
    await running;
  });
});
