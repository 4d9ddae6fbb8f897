import { expect, test } from 'vitest';
import { answer, hang, reset } from '../../../scripts/lib/faults.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { push, statusOf } from '../../support/http.js';
import { NO_GRACE, startPair, startTwo, until } from '../../support/world.js';

test('the next registry takes over on its own session, and the first is returned to', async () => {
  const { first, proxy, list, counts, bothReady } = await startTwo();
  expect(await list()).toBe(200);
  expect(counts()).toEqual([1, 0]);
  await first.stop();
  expect(await list()).toBe(200);
  expect(counts()).toEqual([1, 1]);
  expect(await statusOf(`${proxy.ops}/readyz`)).toBe(200);
  await first.start();
  await bothReady();
  expect(await list()).toBe(200);
  expect(counts()).toEqual([2, 1]);
});

test('a frozen registry costs one request a wait, and the later ones nothing', async () => {
  const { first, list, counts } = await startTwo({ ANKA_PROXY_STALL_TIMEOUT: '500ms' }, { limits: { callMs: 1000 } });
  first.inject(/./, hang);
  expect(await list()).toBe(200);
  expect(await list()).toBe(200);
  expect(await list()).toBe(200);
  expect(counts()).toEqual([1, 3]);
});

test("a load balancer's 503 sends a GET on", async () => {
  const { first, list, counts } = await startTwo();
  first.inject(/./, answer(503));
  expect(await list()).toBe(200);
  expect(counts()).toEqual([1, 1]);
});

test("with one registry, a load balancer's brief 502 is waited out, and Anka's own 503 is passed on", async () => {
  const { registry, url } = await startPair();
  registry.inject(/vm/, answer(502, '<html>'), 2);
  expect(await statusOf(`${url}/registry/vm`)).toBe(200);
  registry.inject(/vm/, answer(503, '{}', { 'Content-Type': 'application/json' }), 1);
  expect(await statusOf(`${url}/registry/vm`)).toBe(503);
});

test.each([100, 2 * MiB])('a push of %i bytes that reached no server goes to the next', async (size) => {
  const { first, url, counts } = await startTwo();
  await first.stop();
  expect((await push(url, size)).status).toBe(200);
  expect(counts()).toEqual([0, 1]);
});

test('a push that broke midway is not moved, nor are its further layers', async () => {
  const { first, url, counts, skipAhead, proxy } = await startTwo(NO_GRACE);
  first.inject(/^PUT/, reset);
  expect((await push(url, 2 * MiB)).status).toBe(502);
  await first.stop();
  expect((await push(url, 100)).status).toBe(502);
  expect(counts()).toEqual([1, 0]);

  await until(() => proxy.sidecar.health().activeTransfers === 0);
  skipAhead(20_000);
  expect((await push(url, 100)).status).toBe(200);
  expect(counts()).toEqual([1, 1]);
});

test("a HEAD does not cut short a large push's tie to its server", async () => {
  const { first, url, counts, skipAhead, proxy } = await startTwo();
  const head = () => statusOf(`${url}/registry/vm`, { method: 'HEAD' });
  await push(url, 2 * MiB);
  await until(() => proxy.sidecar.health().activeTransfers === 0);
  skipAhead(20_000);
  await head();
  await first.stop();
  const waiting = head();
  await until(() => proxy.sidecar.health().upstreams[0].state === 'unreachable');
  await first.start();
  await waiting;
  expect(counts()).toEqual([3, 0]);
});

test('a push stays where it began when the preferred registry returns, while pulls go back', async () => {
  const { first, url, list, counts, bothReady, skipAhead, proxy } = await startTwo();
  await first.stop();
  await push(url, 100);
  await first.start();
  await bothReady();
  await push(url, 200);
  expect(counts()).toEqual([0, 2]);
  await list();
  expect(counts()).toEqual([1, 2]);

  await until(() => proxy.sidecar.health().activeTransfers === 0);
  skipAhead(130_000);
  await push(url, 300);
  expect(counts()).toEqual([2, 2]);
});
