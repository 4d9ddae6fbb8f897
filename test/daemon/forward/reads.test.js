// A read gets every chance.
import { expect, onTestFinished, test } from 'vitest';
import { hang, stallAfter } from '../../../scripts/lib/faults.ts';
import { KiB, MiB } from '../../../src/shared/limits.ts';
import { noise, open, seedLayer, sha256, statusOf } from '../../support/http.js';
import { forwardedTo, startPair, startProxy, startRegistry, startTwo, until } from '../../support/world.js';

/** Serves a layer: `atOnce` bytes, and then `step` more every 20 ms. */
const dribble = (size, atOnce, step) => (_, response) => {
  const bytes = Buffer.concat([...noise('layer', size)]);
  response.writeHead(200, { 'Content-Length': size }).write(bytes.subarray(0, atOnce));
  let at = atOnce;
  const timer = setInterval(() => {
    at += step;
    response[at < size ? 'write' : 'end'](bytes.subarray(at - step, at));
    if (at >= size) clearInterval(timer);
  }, 20);
  onTestFinished(() => clearInterval(timer));
};

test('one that an upstream never answers is asked of the next', async () => {
  const { first, list, counts } = await startTwo({ ANKA_PROXY_STALL_TIMEOUT: '300ms' });
  first.inject(/vm/, hang);
  expect(await list()).toBe(200);
  expect(counts()).toEqual([1, 1]);
});

test.each([100 * KiB, 0])('a trickle after %i bytes is a stall', async (atOnce) => {
  const { registry, url } = await startPair({ ANKA_PROXY_STALL_TIMEOUT: '300ms' });
  const { path, hash } = await seedLayer(registry, MiB);
  registry.inject(/layers/, dribble(MiB, atOnce, 1), 1);
  expect(await sha256(await open(url + path))).toBe(hash);
});

test('a link that is simply slow is none', async () => {
  const { registry, url } = await startPair({ ANKA_PROXY_STALL_TIMEOUT: '500ms' });
  const { path, hash } = await seedLayer(registry, MiB);
  registry.inject(/layers/, dribble(MiB, MiB - 40 * KiB, KiB), 1);
  expect(await sha256(await open(url + path))).toEqual(hash);
  expect(forwardedTo(registry).length).toBe(1);
});

test('a chunked download that stalls again and again at the same byte is resumed', async () => {
  const { registry, url } = await startPair({ ANKA_PROXY_STALL_TIMEOUT: '100ms' });
  registry.layers.style = 'chunked';
  const { path, hash } = await seedLayer(registry, 200 * KiB);
  registry.inject(/layers/, stallAfter(100 * KiB), 3);
  expect(await sha256(await open(url + path))).toBe(hash);
});

test("a replica's 404 is asked of the primary, whose own is final", async () => {
  const [replica, primary] = [await startRegistry(), await startRegistry()];
  const proxy = await startProxy({
    ANKA_PROXY_REGISTRY_URL: `${replica.url},${primary.url}`,
    ANKA_PROXY_PUSH_URL: primary.url,
  });
  await until(() => proxy.sidecar.health().upstreams.every(({ state }) => state === 'ready'));
  const { path, hash } = await seedLayer(primary, 100 * KiB);
  expect(await sha256(await open(proxy.registry + path))).toEqual(hash);
  expect(await statusOf(`${proxy.registry}${path}-2`)).toBe(404);
  expect([replica, primary].map((registry) => forwardedTo(registry).length)).toEqual([2, 2]);
});

test('a download goes on by range when its upstream is back, though another that lacks it was asked', async () => {
  const { first, second, url } = await startTwo();
  const { path, hash } = await seedLayer(first, 400 * KiB);
  first.inject(
    /layers/,
    stallAfter(300 * KiB, () => first.stop()),
    1,
  );
  const pulled = open(url + path).then(sha256);
  await until(() => forwardedTo(second).length > 0);
  await first.start();
  expect(await pulled).toEqual(hash);
  expect(forwardedTo(first).at(-1).headers.range).toMatch(/^bytes=[1-9]/);
});
