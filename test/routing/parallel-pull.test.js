// Parallel pulls in real time, with bodies that fill the kernel's buffers. See also parallel-promise.test.js.
import { Readable } from 'node:stream';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { issueCertificate } from '../../scripts/lib/certificates.ts';
import { answer, cutAfter, hang, IMPOSTORS, reset, stallAfter } from '../../scripts/lib/faults.ts';
import { KiB, MiB } from '../../src/limits.ts';
import { prettifier } from '../../src/ops/pretty.ts';
import { gate, noise, open, seedLayer, sha256, statusOf } from '../support/http.js';
import { forwardedTo, startPair, tempFile, until } from '../support/world.js';

/** A sixteenth of the real sizes, and shorter times. */
const SMALL = {
  parallelFromBytes: 4 * MiB,
  pieceBytes: 256 * KiB,
  readAheadBytes: 6 * MiB,
  measureMs: 20,
  provingMs: { least: 60, most: 500 },
  lapMs: 500,
  firstStretchMs: 20,
};
const SIZE = 12 * MiB + 5;

function isPiece({ headers }) {
  const [first, last] = headers.range?.match(/\d+/g) ?? [];
  return 'if-range' in headers && last - first < SMALL.pieceBytes;
}

const forPieces = (fault) => (request, response) => (isPiece(request) ? fault(request, response) : 'continue');

/** Evenly, and at most 6 MiB a second. On loopback an ordinary reply would be as fast as its pieces. */
function slowly(_, response) {
  const write = response.write.bind(response);
  const end = response.end.bind(response);
  let written = Promise.resolve();
  async function dribble(chunk) {
    for (let at = 0; at < chunk.length && !response.destroyed; at += 32 * KiB)
      await new Promise((resolve) => write(chunk.subarray(at, at + 32 * KiB), () => setTimeout(resolve, 5)));
  }
  response.write = (chunk) => {
    written = written.then(() => dribble(chunk));
    return true;
  };
  response.end = (body) => written.then(() => end(body));
  return 'continue';
}

async function setUp({ size = SIZE, settings, limits, tls } = {}) {
  const options = { limits: { ...SMALL, ...limits }, auth: { tls } };
  const { registry, proxy, url } = await startPair({ ANKA_PROXY_PULL_STREAMS: '8', ...settings }, options);
  const { path, hash } = await seedLayer(registry, size);
  registry.inject(/layers/, (request, response) => (isPiece(request) ? 'continue' : slowly(request, response)));
  return {
    registry,
    proxy,
    hash,
    layer: url + path,
    readAhead: proxy.sidecar.router.readAhead,
    pieces: () => forwardedTo(registry).filter(isPiece),
    pull: async (options) => sha256(await open(url + path, options)),
  };
}

test('a large download comes over several connections as one ordinary response, and its memory is given back', async () => {
  const { registry, proxy, layer, hash, pieces, readAhead } = await setUp({ size: 32 * MiB });
  const { fault, release } = gate();
  registry.inject(/layers/, forPieces(fault));
  const reply = await open(layer);
  const received = sha256(reply);
  await until(() => proxy.sidecar.health().transfers[0].connections === 8);
  release();
  expect(reply.statusCode).toBe(200);
  expect(reply.headers['content-range']).toBeUndefined();
  expect(await received).toBe(hash);
  expect(pieces().length).toBeGreaterThan(20);
  await expect
    .poll(() => proxy.logged(/^request$/))
    .toMatchObject([{ connections: 8, bytesOut: 32 * MiB, outcome: 'ok' }]);
  expect(readAhead.usedBytes).toBe(0);
});

test('`logs` says in words why a pull had one connection', async () => {
  const { registry, proxy, pull } = await setUp({ size: 4 * MiB });
  registry.layers.style = 'no validator';
  await pull();
  const line = await until(() => proxy.logged(/^request$/)[0]);
  expect(prettifier(false)(JSON.stringify(line))).toMatch(/ended on one connection, because .* no strong ETag/);
});

test('a pull that finds the memory taken by others says so', async () => {
  const { proxy, pull, hash, readAhead } = await setUp({ size: 4 * MiB });
  while (readAhead.lease('another registry'));
  expect(await pull()).toBe(hash);
  await expect.poll(() => proxy.logged(/^request$/)[0]?.oneConnectionBecause).toBe('no memory');
});

test('two versions of a file are never mixed, even by a server that ignores If-Range', async () => {
  const { registry, pull, pieces } = await setUp({ size: 40 * MiB });
  const other = await registry.layers.put('other', Readable.from(noise('other', 40 * MiB)));
  registry.inject(/layers/, (request) => {
    if (pieces().length > 60) registry.layers.byName.set('layer', other);
    request.headers = { ...request.headers, 'if-range': undefined };
    return 'continue';
  });
  await expect(pull()).rejects.toThrow(/aborted/);
});

test.each([
  ['503', answer(503)],
  ['429', answer(429)],
  ['a reset', reset],
  ['silence', hang],
])('a gateway that gives each piece %s fails no pull, and starts no outage', async (_, refusal) => {
  const { registry, proxy, pull, hash, pieces } = await setUp({ size: 4 * MiB });
  registry.inject(/layers/, forPieces(refusal));
  expect(await pull()).toBe(hash);
  expect(pieces().length).toBeGreaterThan(0);
  expect(proxy.logged(/outage/)).toEqual([]);
});

test('a pull whose client stops reading gives its memory back, and goes on later', async () => {
  const { layer, hash, pieces, readAhead } = await setUp({ size: 48 * MiB });
  const reply = await open(layer);
  async function* pausingOnce() {
    let hasPaused = false;
    for await (const chunk of reply) {
      yield chunk;
      if (hasPaused || pieces().length < 30 || readAhead.usedBytes === 0) continue;
      await until(() => readAhead.usedBytes === 0);
      hasPaused = true;
    }
    expect(hasPaused).toBe(true);
  }
  expect(await sha256(pausingOnce())).toBe(hash);
});

test('TLS pulls that are cancelled in the middle of their pieces leave the proxy working', async () => {
  const tls = issueCertificate(['127.0.0.1']);
  const settings = { ANKA_PROXY_CA_FILE: tempFile(tls.cert) };
  const { proxy, layer, readAhead, pull, hash } = await setUp({ tls, settings });
  for (let cancel = 0; cancel < 8; cancel++) {
    let bytes = 0;
    for await (const chunk of await open(layer)) {
      bytes += chunk.length;
      if (bytes > (2 + cancel) * MiB) break;
    }
    await until(() => readAhead.usedBytes === 0);
  }
  expect(await statusOf(`${proxy.ops}/livez`)).toBe(200);
  expect(await pull()).toBe(hash);
  expect(proxy.logged(/^request$/).some(({ outcome, connections }) => outcome === 'aborted' && connections > 1)).toBe(
    true,
  );
});

test('it outlives a restart of the registry', async () => {
  const { registry, proxy, pull, hash, pieces } = await setUp({ size: 40 * MiB });
  const mend = registry.inject(/layers/, () => (pieces().length > 30 && mend() ? registry.stop() : 'continue'));
  const pulled = pull();
  await until(() => proxy.sidecar.health().transfers[0]?.waitingFor);
  await registry.start();
  expect(await pulled).toBe(hash);
});

test('any range arrives whole, whatever happens to its pieces', async () => {
  const { registry, pull, pieces, readAhead } = await setUp();
  const bytes = Buffer.concat([...noise('layer', SIZE)]);
  const loseSession = () => registry.auth.forgetSessions() ?? 'continue';
  const serve = () => 'continue';
  const oneFault = fc.oneof(
    fc.nat(256 * KiB - 2).map((at) => cutAfter(at + 1)),
    fc.constantFrom(reset, answer(500), answer(416), loseSession, stallAfter(1000), IMPOSTORS['a maintenance page']),
  );
  let faults = new Map();
  let count = 0;
  registry.inject(
    /layers/,
    forPieces((...call) => (faults.get(count++) ?? serve)(...call)),
  );
  const planned = fc.array(fc.tuple(fc.nat(40), oneFault), { maxLength: 3 });
  const holds = fc.asyncProperty(fc.nat(3 * MiB), fc.nat(3 * MiB), planned, async (first, short, atPiece) => {
    faults = new Map(atPiece);
    count = 0;
    const headers = { Range: `bytes=${first}-${SIZE - short - 1}` };
    expect(await pull({ headers })).toBe(await sha256([bytes.subarray(first, SIZE - short)]));
  });
  const numRuns = Number(process.env.RUNS ?? 25) >> 1;
  await fc.assert(holds, { seed: Number(process.env.SEED ?? 19), numRuns, endOnFailure: true });
  expect(pieces().length).toBeGreaterThan(5 * numRuns);
  await expect.poll(() => readAhead.usedBytes).toBe(0);
}, 300_000);
