import { buffer } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { KiB } from '../../../src/shared/limits.ts';
import { open } from '../../support/http.js';
import { forwardedTo, startPair, until } from '../../support/world.js';

const HALF = 200 * KiB;

// The checksum cannot tell such files apart, so only the head shows the change.
test('a download is not continued from a file that begins with the same bytes, but has another length', async () => {
  const { registry, proxy, url } = await startPair();
  const start = Buffer.alloc(HALF, 's');
  const longer = Buffer.concat([start, Buffer.alloc(2 * HALF, 'n')]);
  registry.inject(/layer/, (_, response) => response.writeHead(200, { 'Content-Length': 2 * HALF }).write(start), 1);
  registry.inject(/layer/, (_, response) => response.end(longer));
  const reply = await open(`${url}/layer`);
  await until(() => proxy.sidecar.health().transfers[0].bytes === HALF);
  forwardedTo(registry)[0].socket.destroy();
  await expect(buffer(reply)).rejects.toThrow(/aborted/);
  expect(forwardedTo(registry)).toHaveLength(2);
});
