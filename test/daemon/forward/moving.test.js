// A download that breaks where there are two registries.
import { Readable } from 'node:stream';
import { expect, test } from 'vitest';
import { answer, cutAfter } from '../../../scripts/lib/faults.ts';
import { KiB } from '../../../src/shared/limits.ts';
import { noise, open, seedLayer, send, sha256, statusOf } from '../../support/http.js';
import { forwardedTo, startTwo, until } from '../../support/world.js';

const PART = 128 * KiB;

const inTurn =
  (...faults) =>
  (request, response) =>
    (faults.shift() ?? (() => 'continue'))(request, response);

test('a large download stays with its registry through a passing error', async () => {
  const { first, second, url } = await startTwo({}, { limits: { costlyRereadBytes: PART } });
  const { path, hash } = await seedLayer(first, 3 * PART);
  await seedLayer(second, 3 * PART);
  first.inject(/layers/, inTurn(cutAfter(2 * PART), answer(503)));
  expect(await sha256(await open(url + path))).toBe(hash);
  expect(forwardedTo(first).at(-1).headers.range).toBe(`bytes=${2 * PART}-${3 * PART - 1}`);
  expect(forwardedTo(second)).toEqual([]);
});

test('it moves when its registry stays away', async () => {
  const { first, second, url } = await startTwo({}, { limits: { costlyRereadBytes: PART, leastPatienceMs: 100 } });
  const { path, hash } = await seedLayer(first, 3 * PART);
  await seedLayer(second, 3 * PART);
  first.inject(/layers/, cutAfter(2 * PART), 1);
  first.inject(/layers/, (request, response) => (request.headers.range ? answer(503)(request, response) : 'continue'));
  expect(await sha256(await open(url + path))).toBe(hash);
});

test("once it has had another registry's bytes, it does not go back to the first by range", async () => {
  const { first, second, url } = await startTwo();
  const { path } = await seedLayer(first, 3 * PART);
  await second.layers.put('layer', Readable.from([...noise('layer', PART), ...noise('another end', 2 * PART)]));
  first.inject(/layers/, inTurn(cutAfter(PART), answer(503)));
  second.inject(/layers/, inTurn(cutAfter(2 * PART), answer(503)));
  await expect(open(url + path).then(sha256)).rejects.toThrow(/aborted/);
});

const versionHeaders = {
  ETag: ['"a"', '"b"'],
  'Last-Modified': [0, 1].map((day) => new Date(day * 1e8).toUTCString()),
};

test.each([
  ['a whole file', 'ETag', 200, {}],
  ['a range', 'ETag', 206, { 'Content-Range': 'bytes 5-9/10' }],
  ['a range', 'Last-Modified', 206, { 'Content-Range': 'bytes 5-9/10' }],
])('%s that breaks before its first byte gets the %s of the reply that brings it', async (_, name, status, range) => {
  const { first, second, url } = await startTwo();
  const [a, b] = versionHeaders[name].map((value) => ({ [name]: value, 'Content-Length': 5, ...range }));
  const breakAfterHead = (_, response) => response.writeHead(status, a).write('', () => response.destroy());
  first.inject(/odd/, inTurn(breakAfterHead, answer(503)));
  second.inject(/odd/, answer(status, 'other', { ...b, 'Content-Type': 'application/octet-stream' }));
  const reply = await send(`${url}/odd`, { headers: status === 206 ? { Range: 'bytes=5-' } : {} });
  expect(reply).toMatchObject({ status, text: 'other', headers: { [name.toLowerCase()]: b[name] } });
});

test('a download that breaks before its first byte is not ended by a registry that lacks the file', async () => {
  const { first, url, counts } = await startTwo();
  const { path, hash } = await seedLayer(first, PART);
  first.inject(/layers/, inTurn(cutAfter(0), answer(503)));
  expect(await sha256(await open(url + path))).toBe(hash);
  expect(counts()).toEqual([3, 1]);
});

test('a head that waits for its first byte, and that Node will not send, ends in a 502', async () => {
  const { first, proxy, url } = await startTwo();
  first.inject(/odd/, async ({ socket }) => {
    socket.write('HTTP/1.1 099 Odd\r\nETag: "a"\r\nContent-Length: 10\r\n\r\n');
    await until(() => proxy.sidecar.health().transfers[0].totalBytes);
    socket.write('hello');
  });
  expect(await statusOf(`${url}/odd`)).toBe(502);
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
