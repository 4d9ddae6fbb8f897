// A download that breaks where there are two registries.
import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { answer, cutAfter } from '../../scripts/lib/faults.ts';
import { MiB } from '../../src/limits.ts';
import { noise, open, seedLayer, sha256 } from '../support/http.js';
import { forwardedTo, startTwo } from '../support/world.js';

const inTurn =
  (...faults) =>
  (request, response) =>
    (faults.shift() ?? (() => 'continue'))(request, response);

test('a large download stays with its registry through a passing error', async () => {
  const { first, second, url } = await startTwo({}, { limits: { costlyRereadBytes: MiB } });
  const { path, hash } = await seedLayer(first, 3 * MiB);
  await seedLayer(second, 3 * MiB);
  first.inject(/layers/, inTurn(cutAfter(2 * MiB), answer(503)));
  expect(await sha256(await open(url + path))).toBe(hash);
  expect(forwardedTo(first).at(-1).headers.range).toBe(`bytes=${2 * MiB}-${3 * MiB - 1}`);
  expect(forwardedTo(second)).toEqual([]);
});

test('it moves when its registry stays away', async () => {
  const { first, second, url } = await startTwo({}, { limits: { costlyRereadBytes: MiB, leastPatienceMs: 100 } });
  const { path, hash } = await seedLayer(first, 3 * MiB);
  await seedLayer(second, 3 * MiB);
  first.inject(/layers/, cutAfter(2 * MiB), 1);
  first.inject(/layers/, (request, response) => (request.headers.range ? answer(503)(request, response) : 'continue'));
  expect(await sha256(await open(url + path))).toBe(hash);
});

test("once it has had another registry's bytes, it does not go back to the first by range", async () => {
  const { first, second, url } = await startTwo();
  const { path } = await seedLayer(first, 3 * MiB);
  await second.layers.put('layer', Readable.from([...noise('layer', MiB), ...noise('another end', 2 * MiB)]));
  first.inject(/layers/, inTurn(cutAfter(MiB), answer(503)));
  second.inject(/layers/, inTurn(cutAfter(2 * MiB), answer(503)));
  await expect(open(url + path).then(sha256)).rejects.toThrow(/aborted/);
});

test('a reply with several ranges is not resumed, as the next would have other boundaries', async () => {
  const { first, url, counts } = await startTwo();
  let replies = 0;
  first.inject(/parts/, (_, response) => {
    replies++;
    response.writeHead(206, { 'Content-Type': `multipart/byteranges; boundary=b${replies}` });
    if (replies === 1) response.write('', () => response.destroy());
    else response.end(`--b${replies}--`);
  });
  await expect(open(`${url}/parts`, { headers: { Range: 'bytes=0-1,5-6' } }).then(sha256)).rejects.toThrow(/aborted/);
  expect(counts()).toEqual([1, 0]);
});
