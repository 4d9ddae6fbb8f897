import { describe, expect, test } from 'vitest';
import { FakeClock } from '../../../scripts/lib/fake-clock.ts';
import { answer, hang } from '../../../scripts/lib/faults.ts';
import { createClock } from '../../../src/daemon/clock.ts';
import { HOUR, MiB } from '../../../src/shared/limits.ts';
import { connectRaw, gate, push, send, statusOf } from '../../support/http.js';
import {
  forwardedTo,
  ID,
  NO_GRACE,
  newKey,
  pem,
  startPair,
  startProxy,
  startRegistry,
  until,
} from '../../support/world.js';

test('100 requests that meet a dead session cause one handshake', async () => {
  const { registry, url } = await startPair();
  registry.auth.forgetSessions();
  const statuses = await Promise.all(Array.from({ length: 100 }, () => statusOf(`${url}/registry/vm`)));
  expect(new Set(statuses)).toEqual(new Set([200]));
  expect(registry.auth.hands).toBe(2);
});

test('a request does not wait for a renewal in progress', async () => {
  const clock = new FakeClock();
  const { registry, url } = await startPair({}, { clock, random: () => 0, limits: { callMs: HOUR, slowCallMs: HOUR } });
  const { fault, held } = gate();
  registry.inject(/hand/, fault);
  await clock.advance(150_000);
  await until(() => held.length > 0);
  expect(await statusOf(`${url}/registry/vm`)).toBe(200);
});

test("clients see no 401 when the server's TTL is shorter than ours, and renewal adapts", async () => {
  const { proxy, url } = await startPair({}, { auth: { sessionTtlMs: 600 } });
  const statuses = new Set();
  await until(
    async () => statuses.add(await statusOf(`${url}/registry/vm`)) && proxy.upstream().sessionTtlSeconds < 10,
  );
  expect(statuses).toEqual(new Set([200]));
  expect(proxy.logged(/sessions end sooner/)).toHaveLength(1);
});

test('a new TTL is no new credential, so it does not stay pending during an outage', async () => {
  const { registry, proxy } = await startPair();
  await registry.stop();
  await proxy.reload({ ANKA_API_KEYS_SESSION_TTL: '2m' });
  expect(proxy.upstream()).toMatchObject({ sessionTtlSeconds: 120, pendingCredentials: null });
});

test.each([3_600_000, -3_600_000])('a wall clock that jumps by %i ms costs no request', async (jump) => {
  let shift = 0;
  const { registry, url } = await startPair({}, { clock: createClock(undefined, () => Date.now() + shift) });
  shift = jump;
  registry.auth.forgetSessions();
  expect(await statusOf(`${url}/registry/vm`)).toBe(200);
  // After a sleep, the stale session is not even tried.
  expect(forwardedTo(registry)).toHaveLength(jump > 0 ? 1 : 2);
});

describe('a registry that lost its sessions', () => {
  test.each([
    ['a small body', 1000, false, 2],
    ['a body of exactly 1 MiB', MiB, false, 2],
    ['a large body', MiB + 1, false, 1],
    ['a large chunked body', 4 * MiB, true, 1],
  ])('does not fail %s', async (_, size, chunked, sends) => {
    const { registry, url } = await startPair();
    registry.auth.forgetSessions();
    expect((await push(url, size, { chunked })).status).toBe(200);
    expect(forwardedTo(registry)).toHaveLength(sends);
  });

  test.each([true, false])('does not fail a push with Expect (a load balancer answers it: %s)', async (balanced) => {
    const { registry, url } = await startPair();
    if (balanced) registry.inject(/^PUT/, (_, response) => response.writeContinue() ?? 'continue');
    registry.auth.forgetSessions();
    expect((await push(url, 4 * MiB, { headers: { Expect: '100-continue' } })).status).toBe(200);
  });

  test('does not fail a small chunked body, even just after the proof', async () => {
    const { registry, url } = await startPair();
    registry.inject(/^PUT/, () => registry.auth.forgetSessions() ?? 'continue', 1);
    expect((await push(url, 300_000, { chunked: true })).status).toBe(200);
    expect(forwardedTo(registry)).toHaveLength(2);
  });
});

test('a very large push starts on a young session', async () => {
  let shift = 0;
  const { registry, url } = await startPair({}, { clock: createClock(undefined, () => Date.now() + shift) });
  shift = 60_000;
  const client = await connectRaw(url);
  client.socket.write(`PUT /large HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${64 * MiB}\r\n\r\n`);
  await until(() => forwardedTo(registry).length > 0);
  expect(forwardedTo(registry)[0].headers.authorization).toBe(
    registry.requests.findLast(({ url }) => /status/.test(url)).headers.authorization,
  );
  expect(registry.auth.shakes).toBe(2);
});

test('after an outage, even a small upload is sent on a proven session', async () => {
  const { registry, url } = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '500ms' });
  await registry.stop();
  expect(await statusOf(`${url}/registry/vm`)).toBe(502);
  await registry.start();
  expect((await push(url, 1000)).status).toBe(200);
  expect(forwardedTo(registry)).toHaveLength(1);
});

test('a second 401 is passed on', async () => {
  const { registry, url } = await startPair();
  registry.inject(/vm/, answer(401, 'never'));
  expect(await send(`${url}/registry/vm`)).toMatchObject({ status: 401, text: 'never' });
  expect(forwardedTo(registry)).toHaveLength(2);
});

test.each([
  ['is down', (registry) => registry.stop().then(() => () => registry.start()), /refused the connection/],
  ['answers hand with nothing', (registry) => registry.inject(/hand/, answer(200)), /an empty reply/],
  ['answers hand with HTML', (registry) => registry.inject(/hand/, answer(200, '<html>')), /an HTML page/],
  ['hangs', (registry) => registry.inject(/hand/, hang), /did not answer \/tap\/v1\/hand within 1s/],
  ['refuses its own sessions', (registry) => registry.inject(/status/, answer(401)), /had just issued/],
])('a registry that %s at start gives a 502 with the cause, and is picked up later', async (_, breakIt, cause) => {
  const registry = await startRegistry();
  const mend = await breakIt(registry);
  const proxy = await startProxy(
    { ANKA_PROXY_REGISTRY_URL: registry.url, ANKA_PROXY_OUTAGE_GRACE: '100ms' },
    { ready: false, limits: { callMs: 1000, slowCallMs: 1000 } },
  );
  const replies = await Promise.all(Array.from({ length: 50 }, () => send(`${proxy.registry}/registry/vm`)));
  for (const { status, json } of replies) {
    expect(status).toBe(502);
    expect(json).toEqual({ status: 'FAIL', message: expect.stringMatching(cause) });
  }
  expect(registry.requests.filter(({ url }) => /hand/.test(url)).length).toBeLessThan(10);
  expect(await send(`${proxy.ops}/readyz`)).toMatchObject({ status: 503, text: expect.stringMatching(cause) });
  expect(await statusOf(`${proxy.ops}/livez`)).toBe(200);

  await mend();
  await expect.poll(() => statusOf(`${proxy.ops}/readyz`)).toBe(200);
});

test('a wrong key is named, and the root token does not stand in for it', async () => {
  const rootToken = '1234567890';
  const { registry, url } = await startPair(
    { ANKA_API_KEY_STRING: pem(newKey()), ANKA_ROOT_TOKEN: rootToken, ...NO_GRACE },
    { ready: false, auth: { rootToken } },
  );
  const { status, json } = await send(`${url}/registry/vm`);
  expect(status).toBe(502);
  expect(json.message).toContain(`anka-auth-proxy: this key does not match id ${ID}`);
  expect(registry.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
});

test('the root token is used when there is no UAK, with a warning', async () => {
  const rootToken = '1234567890';
  const { proxy, url } = await startPair(
    { ANKA_API_KEY_ID: '', ANKA_API_KEY_STRING: '', ANKA_ROOT_TOKEN: rootToken },
    { auth: { rootToken } },
  );
  expect(await statusOf(`${url}/registry/vm`)).toBe(200);
  expect(proxy.logged(/root token/)).toMatchObject([{ level: 'warn' }]);
});

test.each([0, 4 * MiB])(
  'authentication that is off is forwarded to, and picked up when switched on (%i bytes)',
  async (size) => {
    const { registry, proxy, url } = await startPair({}, { auth: { enabled: false } });
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
    expect(forwardedTo(registry)[0].headers.authorization).toBeUndefined();
    expect(proxy.upstream().credential).toBe('none');

    registry.auth.enabled = true;
    expect((await push(url, size)).status).toBe(200);
    expect(proxy.upstream().credential).toBe('key');
  },
);

test('readiness follows the last contact', async () => {
  const { registry, proxy, url } = await startPair(NO_GRACE);
  await registry.stop();
  expect(await statusOf(`${url}/registry/vm`)).toBe(502);
  expect(await statusOf(`${proxy.ops}/readyz`)).toBe(503);
  await registry.start();
  await expect.poll(() => statusOf(`${proxy.ops}/readyz`)).toBe(200);
});
