import { Readable } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { answer, cutAfter, stallAfter } from '../../../scripts/lib/faults.ts';
import { KiB, MiB } from '../../../src/shared/limits.ts';
import { inFits, noise, open, seedLayer, send, sha256 } from '../../support/http.js';
import { forwardedTo, NO_GRACE, startPair, until } from '../../support/world.js';

const tls = issueCertificate(['127.0.0.1']);
const pull = async (url, options) => sha256(await open(url, options));

describe.each([
  ['HTTP', undefined],
  ['TLS', tls],
])('over %s', (_, tls) => {
  const size = 512 * KiB;

  async function setUp(settings) {
    const pair = await startPair({ ANKA_PROXY_SKIP_TLS_VERIFICATION: 'true', ...settings }, { auth: { tls } });
    const { path, hash } = await seedLayer(pair.registry, size);
    return { ...pair, layer: pair.url + path, hash };
  }

  test('a cut download is resumed, again and again, and that is logged and counted', async () => {
    const { registry, proxy, layer } = await setUp();
    // Each part is longer than a slab.
    const { hash } = await seedLayer(registry, 4 * MiB);
    registry.inject(/layers/, cutAfter(MiB + 7), 3);
    expect(await pull(layer)).toBe(hash);
    await expect
      .poll(() => proxy.logged(/^request$/))
      .toMatchObject([{ status: 200, bytesOut: 4 * MiB, resumes: 3, outcome: 'ok' }]);
    expect(proxy.logged(/resumed/)).toHaveLength(3);
    expect((await proxy.sidecar.metrics()).text).toContain('anka_proxy_resumes_total{listener="registry"} 3');
  });

  test('a stalled download is resumed, even if the first try hangs too', async () => {
    const { registry, layer, hash } = await setUp({ ANKA_PROXY_STALL_TIMEOUT: '100ms' });
    let requests = 0;
    registry.inject(/layers/, () => (++requests === 2 ? 'hang' : 'continue'));
    registry.inject(/layers/, stallAfter(size / 2), 1);
    expect(await pull(layer)).toBe(hash);
  });

  test('a download outlives a restart, gateway errors and lost sessions', async () => {
    const { registry, proxy, layer, hash } = await setUp();
    registry.inject(
      /layers/,
      stallAfter(size / 2, () => registry.stop()),
      1,
    );
    const pulled = pull(layer);
    await until(() => proxy.upstream().state === 'unreachable');
    registry.inject(/layers/, answer(503), 1);
    await registry.start();
    expect(await pulled).toBe(hash);
  });

  test("the client's own range is resumed", async () => {
    const { registry, layer } = await setUp();
    registry.inject(/layers/, cutAfter(size / 2), 1);
    const expected = Buffer.concat([...noise('layer', size)]).subarray(100, size - 99);
    expect(await pull(layer, { headers: { Range: `bytes=100-${size - 100}` } })).toBe(await sha256([expected]));
  });

  test('a file that has changed is not spliced', async () => {
    const { registry, proxy, layer } = await setUp();
    const replace = (response) => seedLayer(registry, size, 'layer', 'other').then(() => response.destroy());
    registry.inject(/layers/, stallAfter(size / 2, replace), 1);
    await expect(pull(layer)).rejects.toThrow(/aborted/);
    await expect.poll(() => proxy.logged(/the file has changed/)).toHaveLength(1);
  });

  test('a registry that stays away ends in a cut connection', async () => {
    const { registry, layer } = await setUp({ ANKA_PROXY_OUTAGE_WAIT: '100ms', ...NO_GRACE });
    registry.inject(
      /layers/,
      stallAfter(size / 2, () => registry.stop()),
      1,
    );
    await expect(pull(layer)).rejects.toThrow(/aborted/);
  });

  test('the idle timeout cuts a download that nobody reads', async () => {
    const { registry, proxy, layer } = await setUp({ ANKA_PROXY_IDLE_TIMEOUT: '300ms' });
    registry.inject(/layers/, (_, response) =>
      Readable.from(noise('x', 99 * MiB)).pipe(response.writeHead(200, tls ? { 'Content-Length': 99 * MiB } : {})),
    );
    const reply = await open(layer);
    await expect.poll(() => proxy.logged(/^request$/)).toMatchObject([{ error: 'idle' }]);
    await expect(sha256(reply)).rejects.toThrow(/aborted/);
  });

  test('concurrent slow readers each get their own bytes', async () => {
    const { registry, url } = await setUp();
    const layers = await Promise.all([1, 2].map((index) => seedLayer(registry, 9 * MiB + index, `l${index}`)));
    const received = () => forwardedTo(registry).reduce((sum, { socket }) => sum + socket.bytesWritten, 0);
    const hashes = await Promise.all(layers.map(async ({ path }) => sha256(inFits(await open(url + path), received))));
    expect(hashes).toEqual(layers.map(({ hash }) => hash));
    expect(forwardedTo(registry)).toHaveLength(2);
  });
});

test('a connection outlives a reply of any size', async () => {
  const { registry, url } = await startPair();
  const layers = await Promise.all([100, 3 * MiB, 100_000].map((size) => seedLayer(registry, size, `l${size}`)));
  for (const { path, hash } of layers) expect(await pull(url + path)).toBe(hash);
  expect(new Set(forwardedTo(registry).map(({ socket }) => socket)).size).toBe(1);
});

test('a client that stops reading is not taken for a stalled registry', async () => {
  const settings = { ANKA_PROXY_STALL_TIMEOUT: '400ms', ANKA_API_KEYS_SESSION_TTL: '1s' };
  const { registry, proxy, url } = await startPair(settings, { random: () => 0 });
  const { path, hash } = await seedLayer(registry, 16 * MiB);
  const reply = await open(url + path);
  // Three renewals take at least two stall timeouts.
  const { shakes } = registry.auth;
  await until(() => registry.auth.shakes >= shakes + 3);
  expect(proxy.sidecar.health().transfers[0].bytes).toBeLessThan(16 * MiB);
  expect(await sha256(reply)).toEqual(hash);
  expect(forwardedTo(registry).length).toBe(1);
});

test('progress resets the time that resuming may take', async () => {
  const { registry, url } = await startPair({
    ANKA_PROXY_STALL_TIMEOUT: '100ms',
    ANKA_PROXY_OUTAGE_WAIT: '300ms',
    ANKA_PROXY_OUTAGE_GRACE: '0',
  });
  const { path, hash } = await seedLayer(registry, 1000);
  registry.inject(/layers/, stallAfter(100), 8);
  expect(await pull(url + path)).toBe(hash);
});

describe('what is resumed by a range', () => {
  const OLD = 'Mon, 01 Jan 2024 00:00:00 GMT';
  const REST = { 'Content-Range': 'bytes 5-9/10' };

  async function pullInTwoParts(validators, status, restHeaders, rest = 'world') {
    const { registry, url } = await startPair();
    registry.inject(
      /odd/,
      (_, response) =>
        response.writeHead(200, { 'Content-Length': 10, ...validators }).write('hello', () => response.destroy()),
      1,
    );
    registry.inject(/odd/, answer(status, rest, { ...validators, ...restHeaders }));
    const text = await send(`${url}/odd`).then(
      ({ text }) => text,
      () => 'cut',
    );
    return {
      text,
      asked: forwardedTo(registry)
        .slice(1)
        .map(({ headers }) => [headers.range, headers['if-range']]),
    };
  }

  test.each([
    [{ ETag: '"a"' }, '"a"'],
    [{ 'Last-Modified': OLD }, OLD],
  ])('%j is a strong validator', async (validators, condition) => {
    expect(await pullInTwoParts(validators, 206, REST)).toEqual({
      text: 'helloworld',
      asked: [['bytes=5-9', condition]],
    });
  });

  test.each([
    [{}],
    [{ ETag: 'W/"a"' }],
    [{ ETag: 'W/"a"', 'Last-Modified': OLD }],
    [{ 'Last-Modified': OLD, Date: OLD }],
  ])('%j is not', async (validators) => {
    expect(await pullInTwoParts(validators, 206, REST)).toEqual({ text: 'cut', asked: [[undefined, undefined]] });
  });

  test.each([
    ['another version', 206, { ...REST, ETag: '"b"' }],
    ['another start', 206, { 'Content-Range': 'bytes 4-8/10' }],
    ['another total', 206, { 'Content-Range': 'bytes 5-9/11' }],
    ['another encoding', 206, { ...REST, 'Content-Encoding': 'gzip' }],
    ['another length', 206, REST, 'world and more'],
    ['a shorter file', 200, {}],
    ['a 404', 404, {}],
  ])('%s is not taken for the rest', async (_, status, headers, rest = 'world') => {
    expect((await pullInTwoParts({ ETag: '"a"' }, status, headers, rest)).text).toBe('cut');
  });
});
