// Health is Anka's own word. Anything else in its place is an outage.
import { describe, expect, test } from 'vitest';
import { answer, cutAfter, hang, IMPOSTORS, reset, stallAfter } from '../../../scripts/lib/faults.ts';
import { KiB } from '../../../src/shared/limits.ts';
import { gate, open, push, seedLayer, send, sha256, statusOf } from '../../support/http.js';
import { forwardedTo, startPair, startProxy, startRegistry, startTwo, until } from '../../support/world.js';

/** A layer of this size starts a pull, for which requests wait. */
const SIZE = 128 * KiB;
const limits = { largeBodyBytes: SIZE };

const isWaiting = ({ sidecar }) => sidecar.health().transfers.some(({ waitingFor }) => waitingFor);

describe.each(Object.entries(IMPOSTORS))('%s for every route', (_, impostor) => {
  async function setUp() {
    const pair = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '0' }, { limits, random: () => 0 });
    const { path, hash } = await seedLayer(pair.registry, SIZE);
    return { ...pair, hash, pull: async () => sha256(await open(pair.url + path)) };
  }

  test('is a pause between two layers, and one line each when it begins and ends', async () => {
    const { registry, proxy, pull, hash } = await setUp();
    await pull();
    const mend = registry.inject(/./, impostor);
    const pulled = pull();
    await until(() => isWaiting(proxy) && proxy.upstream().state === 'unreachable');
    mend();
    expect(await pulled).toBe(hash);
    await expect
      .poll(() => proxy.logged(/outage/))
      .toMatchObject([{ level: 'warn' }, { outageMs: expect.any(Number) }]);
  });

  test('is a pause in the middle of one, which then goes on by range', async () => {
    const { registry, proxy, pull, hash } = await setUp();
    let mend;
    const strike = (response) => {
      mend = registry.inject(/./, impostor);
      response.destroy();
    };
    registry.inject(/layers/, stallAfter(SIZE / 2, strike), 1);
    const pulled = pull();
    await until(() => isWaiting(proxy));
    mend();
    expect(await pulled).toEqual(hash);
    expect(forwardedTo(registry).at(-1).headers.range).toBe(`bytes=${SIZE / 2}-${SIZE - 1}`);
  });

  test('is never a success for an idle node', async () => {
    const { registry, url } = await setUp();
    registry.inject(/./, impostor);
    expect(await statusOf(`${url}/registry/vm`)).toBeGreaterThanOrEqual(400);
    expect((await push(url, 100)).status).toBeGreaterThanOrEqual(400);
  });
});

test.each([
  ['a page', IMPOSTORS['a maintenance page']],
  ['a note', IMPOSTORS['a maintenance note']],
  ['other JSON', answer(200, '{"maintenance":true}', { 'Content-Type': 'application/json' })],
])('%s is not taken for the success of a push', async (_, impostor) => {
  const { registry, url } = await startPair();
  registry.inject(/layers/, impostor, 1);
  expect((await push(url, 100)).status, 'while Anka is up').toBe(200);
  registry.inject(/./, impostor);
  expect((await push(url, 101)).status).toBe(502);
});

test('reads leave an upstream that answers everything with 500', async () => {
  const { first, proxy, list, counts } = await startTwo();
  first.inject(/./, answer(500, '{"status":"FAIL","message":"no disk"}', { 'Content-Type': 'application/json' }));
  expect(await list()).toBe(200);
  expect(await list()).toBe(200);
  expect(counts()).toEqual([1, 2]);
  expect(proxy.upstream().state).toBe('unreachable');
});

test.each([
  ['500', answer(500)],
  ['502', answer(502)],
  ['404', answer(404)],
  ['403', answer(403)],
  ['a reset', reset],
  ['nothing', hang],
])('a status route that answers %s stops no request', async (_, fault) => {
  const registry = await startRegistry();
  registry.inject(/status/, fault);
  const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL: registry.url }, { limits: { callMs: 700 } });
  registry.auth.forgetSessions();
  expect((await push(proxy.registry, 100, { chunked: true })).status).toBe(200);
  expect(await statusOf(`${proxy.registry}/no/such/route`)).toBe(404);
});

test.each([
  [200, IMPOSTORS['a maintenance page']],
  [404, answer(404, 'not here')],
  [302, IMPOSTORS['a redirect to a sign-in']],
])('a route that really answers %i passes at once, also during a pull', async (status, fault) => {
  const { registry, url } = await startPair({}, { limits });
  await send(url + (await seedLayer(registry, SIZE)).path);
  registry.inject(/odd/, fault);
  expect(await statusOf(`${url}/odd`)).toEqual(status);
  expect(forwardedTo(registry).length).toBe(2);
});

test('a page on the route of a cut download is tried again', async () => {
  const { registry, url } = await startPair();
  const { path, hash } = await seedLayer(registry, SIZE);
  const faults = [cutAfter(SIZE / 2), IMPOSTORS['a maintenance page'], IMPOSTORS['a maintenance page']];
  registry.inject(/layers/, (...call) => faults.shift()(...call), faults.length);
  expect(await sha256(await open(url + path))).toBe(hash);
});

test("a gateway's reply is not believed because its outage has ended before the health check", async () => {
  const { registry, proxy, url } = await startPair();
  const impostor = IMPOSTORS["a firewall's 403"];
  const { held, released, release } = gate();
  registry.inject(
    /vm\?late/,
    (request, response) => held.push(request) && released.then(() => impostor(request, response)),
    1,
  );
  const late = statusOf(`${url}/registry/vm?late`);
  await until(() => held.length > 0);

  const endOutage = registry.inject(/./, impostor);
  const early = statusOf(`${url}/registry/vm`);
  await until(() => proxy.upstream().state === 'unreachable');
  endOutage();
  release();
  expect(await late).toBe(200);
  await early;
});

test("a gateway's page is not taken for a write's success because its outage has ended", async () => {
  const { registry, proxy, url } = await startPair();
  const page = answer(200, '<html>Back soon</html>', { 'Content-Type': 'text/html' });
  const { held, released, release } = gate();
  registry.inject(
    /^POST/,
    (request, response) => held.push(request) && released.then(() => page(request, response)),
    1,
  );
  const write = statusOf(`${url}/registry/vm`, { method: 'POST' });
  await until(() => held.length > 0);

  const endOutage = registry.inject(/./, page);
  const read = statusOf(`${url}/registry/vm`);
  await until(() => proxy.upstream().state === 'unreachable');
  endOutage();
  release();
  expect(await write).toBe(502);
  await read;
});

test("a check that has cleared one odd reply does not clear a gateway's page on the same route", async () => {
  const { registry, url } = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '0' }, { limits: { oddReplyMemoryMs: 60_000 } });
  registry.inject(/odd/, answer(200, 'a small file', { 'Content-Type': 'text/plain' }), 1);
  expect(await statusOf(`${url}/odd`)).toBe(200);
  registry.inject(/./, IMPOSTORS['a maintenance page']);
  expect(await statusOf(`${url}/odd`)).toBe(502);
});
