import { Readable } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/limits.ts';
import { answer, cutAfter, hang, IMPOSTORS, reset, stallAfter } from '../../src/sandbox/faults.ts';
import { gate, noise, open, seedLayer, sha256 } from '../support/http.js';
import { forwardedTo, startPair, until } from '../support/world.js';

/** A sixteenth of the real sizes. */
const SMALL = { parallelFromBytes: 4 * MiB, pieceBytes: 256 * KiB, readAheadBytes: 6 * MiB, trialAfterBytes: Infinity };
const SIZE = 12 * MiB + 5;

const forPieces = (fault) => (request, response) =>
  request.headers['if-range'] ? fault(request, response) : 'continue';

/** Its first 2 MiB come slowly, as on a long link. On loopback an ordinary reply would outrun its pieces. */
function slowly(_, response) {
  const write = response.write.bind(response);
  let slowBytes = 2 * MiB;
  const dribble = async (chunk) => {
    for (let at = 0; at < chunk.length && !response.destroyed; at += 32 * KiB) {
      await new Promise((resolve) => write(chunk.subarray(at, at + 32 * KiB), () => setTimeout(resolve, 5)));
      slowBytes -= 32 * KiB;
    }
    emit('drain');
  };
  const emit = response.emit.bind(response);
  response.emit = (name, ...rest) => (name !== 'drain' || slowBytes <= 0) && emit(name, ...rest);
  response.write = (chunk) => (slowBytes > 0 ? !dribble(chunk) : write(chunk));
  return 'continue';
}

const isPiece = ({ headers }) =>
  'if-range' in headers &&
  /(\d+)-(\d+)/
    .exec(headers.range)
    .slice(1)
    .reduce((first, last) => last - first) <
    4 * MiB;

async function setUp({ size = SIZE, settings, limits = SMALL } = {}) {
  const { registry, proxy, url } = await startPair({ ANKA_PROXY_PULL_STREAMS: '8', ...settings }, { limits });
  const { path, hash } = await seedLayer(registry, size);
  registry.inject(/layers/, (request, response) => (isPiece(request) ? 'continue' : slowly(request, response)));
  const pieces = () => forwardedTo(registry).filter(({ headers }) => headers['if-range']);
  const pull = async (options) => sha256(await open(url + path, options));
  return { registry, proxy, layer: url + path, hash, pieces, pull };
}

test('a large download comes over several connections as one ordinary response, and its memory is given back', async () => {
  const { registry, proxy, layer, hash, pieces } = await setUp({ size: 64 * MiB, limits: {} });
  const { fault, held, release } = gate();
  registry.inject(/layers/, forPieces(fault));
  const reply = await open(layer);
  await until(() => held.length === 7);
  expect(reply.statusCode).toBe(200);
  expect(reply.headers['content-range']).toBe(undefined);
  expect(proxy.sidecar.health().transfers[0].connections).toBe(8);
  release();
  expect(await sha256(reply)).toEqual(hash);
  expect(pieces().length).toBeGreaterThan(10);
  await expect
    .poll(() => proxy.logged(/^request$/))
    .toMatchObject([{ connections: 8, bytesOut: 64 * MiB, outcome: 'ok' }]);
  expect(proxy.sidecar.router.readAhead.usedBytes).toBe(0);
});

test('a pull that is fast anyway tries one connection, and takes more again if that is slower', async () => {
  const limits = { ...SMALL, trialAfterBytes: 2 * MiB, nearBytesPerSecond: 1, trialMs: 0 };
  const { pull, hash, pieces } = await setUp({ size: 32 * MiB, limits });
  expect(await pull()).toEqual(hash);
  expect(pieces().filter((request) => !isPiece(request)).length).toBe(1);
  expect(isPiece(pieces().at(-1))).toBe(true);
});

test.each([
  ['by default', { settings: { ANKA_PROXY_PULL_STREAMS: '' } }, 'ranges'],
  ['for a small file', { size: 4 * MiB - 1 }, 'ranges'],
  ['without a strong validator', {}, 'weak validator'],
])('it is one request %s', async (_, options, style) => {
  const { registry, pull, hash } = await setUp(options);
  registry.layers.style = style;
  expect(await pull()).toEqual(hash);
  expect(forwardedTo(registry).length).toBe(1);
});

test.each(['ignores ranges', 'changing validator'])(
  'it stays on its first connection where the server %s',
  async (style) => {
    const { registry, pull, hash, pieces } = await setUp();
    registry.layers.style = style;
    expect(await pull()).toEqual(hash);
    expect(forwardedTo(registry).length - pieces().length).toBe(1);
    expect(pieces().length).toBeLessThanOrEqual(7);
  },
);

test('two versions of a file are never mixed, even by a server that ignores If-Range', async () => {
  const { registry, pull, pieces } = await setUp({ size: 40 * MiB });
  const other = await registry.layers.put('other', Readable.from(noise('other', 40 * MiB)));
  registry.inject(/layers/, (request) => {
    if (pieces().length > 20) registry.layers.byName.set('layer', other);
    request.headers = { ...request.headers, 'if-range': undefined };
    return 'continue';
  });
  await expect(pull()).rejects.toThrow(/aborted/);
});

test.each([
  [1, '503', answer(503)],
  [3, '429', answer(429)],
  [3, 'a reset', reset],
  [2, 'silence', hang],
])(
  'a gateway that allows %i connections, and then gives %s, fails no pull and starts no outage',
  async (most, _, refusal) => {
    const { registry, proxy, pull, hash } = await setUp({ limits: { ...SMALL, pieceHeadMs: 300 } });
    let running = 0;
    registry.inject(/layers/, (request, response) => {
      if (running >= most) return refusal(request, response);
      running++;
      response.once('close', () => running--);
      return 'continue';
    });
    expect(await pull()).toEqual(hash);
    expect(proxy.logged(/outage/)).toEqual([]);
  },
);

test('pulls that nobody reads stay within the bound, and give their memory to one that is read', async () => {
  const { proxy, layer, pull, hash } = await setUp({ size: 32 * MiB, limits: { ...SMALL, unreadMs: 300 } });
  const { readAhead } = proxy.sidecar.router;
  const unread = await Promise.all(Array.from({ length: 8 }, () => open(layer)));
  const seen = [];
  await until(() => seen.push(readAhead.usedBytes) && Math.max(...seen) > 0 && readAhead.readers.size === 0);
  expect(Math.max(...seen)).toBeLessThanOrEqual(SMALL.readAheadBytes);
  expect(await pull()).toBe(hash);
  await expect.poll(() => proxy.logged(/^request$/)[0]?.connections).toBeGreaterThan(3);
  expect(await sha256(unread[0])).toBe(hash);
  for (const reply of unread) reply.destroy();
  await expect.poll(() => readAhead.usedBytes).toBe(0);
});

test('it outlives a restart of the registry', async () => {
  const { registry, proxy, pull, hash, pieces } = await setUp({ size: 40 * MiB });
  const mend = registry.inject(/layers/, () => (pieces().length > 20 && mend() ? registry.stop() : 'continue'));
  const pulled = pull();
  await until(() => proxy.sidecar.health().transfers[0]?.waitingFor);
  await registry.start();
  expect(await pulled).toBe(hash);
});

test('any range arrives whole, whatever happens to its pieces', async () => {
  const settings = { ANKA_PROXY_STALL_TIMEOUT: '300ms' };
  const { registry, proxy, pull, pieces } = await setUp({ settings, limits: { ...SMALL, fewerConnectionsMs: 10 } });
  const bytes = Buffer.concat([...noise('layer', SIZE)]);
  const loseSession = () => registry.auth.forgetSessions() ?? 'continue';
  const oneFault = fc.oneof(
    { weight: 6, arbitrary: fc.constant(() => 'continue') },
    { weight: 3, arbitrary: fc.nat(256 * KiB - 2).map((at) => cutAfter(at + 1)) },
    fc.constantFrom(reset, answer(500), answer(416), loseSession, stallAfter(1000), IMPOSTORS['a maintenance page']),
  );
  let faults = [];
  registry.inject(
    /layers/,
    forPieces((...call) => (faults.shift() ?? (() => 'continue'))(...call)),
  );
  const holds = fc.asyncProperty(
    fc.nat(3 * MiB),
    fc.nat(3 * MiB),
    fc.array(oneFault, { maxLength: 20, size: 'max' }),
    async (first, short, planned) => {
      faults = [...planned];
      const headers = { Range: `bytes=${first}-${SIZE - short - 1}` };
      expect(await pull({ headers })).toBe(await sha256([bytes.subarray(first, SIZE - short)]));
    },
  );
  await fc.assert(holds, { seed: 19, numRuns: Number(process.env.RUNS ?? 25) >> 1, endOnFailure: true });
  expect(pieces().length).toBeGreaterThan(100);
  await expect.poll(() => proxy.sidecar.router.readAhead.usedBytes).toBe(0);
});
