import { describe, expect, test } from 'vitest';
import { MiB } from '../../../src/shared/limits.ts';
import { connectRaw, gate, open, push, seedLayer, sha256 } from '../../support/http.js';
import { forwardedTo, plateau, startPair, until } from '../../support/world.js';

describe('the budget for bodies', () => {
  const bufferBytes = 4 * MiB;

  test.each([
    ['chunked bodies of 2 bytes', 70, 2, true],
    ['bodies of 1 MiB', 12, MiB, false],
  ])('is not exceeded by waiting %s, refuses nobody, and is given back', async (_, count, size, chunked) => {
    const { registry, proxy, url } = await startPair({}, { limits: { bufferBytes } });
    const { fault, held, release } = gate();
    registry.inject(/^PUT/, fault, count);
    const waiting = Array.from({ length: count }, () => push(url, size, { chunked }));
    await until(() => held.length === count);

    expect((await push(url, 100)).status).toBe(200);
    expect((await push(url, 3 * MiB)).status).toBe(200);
    expect(proxy.sidecar.router.pool.usedBytes).toBeLessThanOrEqual(bufferBytes);
    release();
    expect(new Set((await Promise.all(waiting)).map(({ status }) => status))).toEqual(new Set([200]));
    await expect.poll(() => proxy.sidecar.router.pool.usedBytes).toBe(0);
  });

  test('is not exceeded by downloads that nobody reads, and a further pull works', async () => {
    const { registry, proxy, url } = await startPair({}, { limits: { bufferBytes } });
    const { path, hash } = await seedLayer(registry, 3 * MiB);
    const large = Buffer.alloc(48 * MiB);
    registry.inject(/large/, (_, response) => response.end(large));
    const stalled = await Promise.all(Array.from({ length: 10 }, () => open(`${url}/large`)));
    await plateau(() => proxy.sidecar.health().transfers.reduce((sum, { bytes }) => sum + bytes, 0));
    expect(proxy.sidecar.router.pool.usedBytes).toBeGreaterThan(0);
    expect(proxy.sidecar.router.pool.usedBytes).toBeLessThanOrEqual(bufferBytes);
    expect(await sha256(await open(url + path))).toBe(hash);

    for (const reply of stalled) reply.destroy();
    await expect.poll(() => proxy.sidecar.router.pool.usedBytes).toBe(0);
  });

  test('an upload of 1-byte chunks leaves in few writes', async () => {
    const { registry, proxy, url } = await startPair();
    const sizes = [];
    registry.inject(/odd/, (request, response) =>
      request.on('data', ({ length }) => sizes.push(length)).on('end', () => response.end()),
    );
    const client = await connectRaw(url);
    const head = 'PUT /odd HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n';
    client.socket.write(head);
    // What comes before the registry is connected leaves in one write anyway.
    await until(() => forwardedTo(registry).length > 0);
    client.socket.write(`${'1\r\nx\r\n'.repeat(50_000)}0\r\n\r\n`);
    await client.closed;
    expect(client.text.slice(0, 12)).toBe('HTTP/1.1 200');
    expect(sizes.reduce((sum, size) => sum + size)).toBe(50_000);
    expect(sizes.length).toBeLessThan(125);
    await expect.poll(() => proxy.sidecar.router.pool.usedBytes).toBe(0);
  });
});
