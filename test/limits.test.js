import { expect, test } from 'vitest';
import { KiB, MiB } from '../src/limits.ts';
import { connectRaw, gate, push, raw, statusOf } from './support/http.js';
import { forwardedTo, startPair, until } from './support/world.js';

test('headers may be large, but not past the limit', async () => {
  const { registry, url } = await startPair();
  const withHeaderOf = (size) =>
    raw(url, 'GET /registry/vm HTTP/1.1', ['Host: localhost', `X-Big: ${'x'.repeat(size)}`]);
  expect(await withHeaderOf(65 * KiB)).toMatchObject({
    status: 431,
    text: expect.stringContaining('larger than 64 KiB'),
  });
  expect(forwardedTo(registry)).toEqual([]);
  expect((await withHeaderOf(15 * KiB)).status).toBe(200);
});

test.each(['GET /registry/vm HTTP/1.1\r\nHost: local', ''])('unfinished headers time out (%#)', async (start) => {
  const { registry, url } = await startPair({}, { limits: { headerMs: 200 } });
  const client = await connectRaw(url);
  client.socket.write(start);
  await client.closed;
  expect(client.text).toMatch(/^HTTP\/1.1 408.*did not arrive within 200ms/s);
  expect(forwardedTo(registry)).toEqual([]);
});

test('connections past the limit get a 503, while health still answers', async () => {
  const { registry, proxy, url } = await startPair({}, { limits: { connectionsPerListener: 5 } });
  const idle = await Promise.all(Array.from({ length: 5 }, () => connectRaw(url)));
  expect(await raw(url, 'GET /registry/vm HTTP/1.1')).toMatchObject({
    status: 503,
    text: expect.stringContaining('more than 5 connections'),
  });
  expect(forwardedTo(registry)).toEqual([]);
  expect(await statusOf(`${proxy.ops}/readyz`)).toBe(200);

  idle[0].socket.destroy();
  await expect.poll(async () => (await raw(url, 'GET /registry/vm HTTP/1.1')).status).toBe(200);
});

test('the memory for replay is bounded, given back, and not needed by a large push', async () => {
  const { registry, url } = await startPair({}, { limits: { replayTotalBytes: 2 * MiB } });
  const { fault, held, release } = gate();
  registry.inject(/^PUT/, fault, 2);
  const waiting = [push(url, MiB), push(url, MiB)];
  await until(() => held.length === 2);

  expect(await push(url, 100)).toMatchObject({ status: 503, text: expect.stringContaining('2 MiB kept for replay') });
  expect(forwardedTo(registry)).toHaveLength(2);
  expect((await push(url, 3 * MiB)).status).toBe(200);
  release();
  await Promise.all(waiting);
  expect((await Promise.all([push(url, MiB), push(url, MiB)])).map(({ status }) => status)).toEqual([200, 200]);
});
