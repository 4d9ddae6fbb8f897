// Parallel pulls in real time, with bodies that fill the kernel's buffers. Their timing is tested in pieces.test.js.
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { answer, cutAfter, IMPOSTORS, reset, stallAfter } from '../../../scripts/lib/faults.ts';
import { KiB, LIMITS, MiB } from '../../../src/shared/limits.ts';
import { prettifier } from '../../../src/shared/terminal/pretty-log.ts';
import { gate, noise, open, seedLayer, sha256, statusOf } from '../../support/http.js';
import { forwardedTo, startPair, tempFile, until } from '../../support/world.js';

/** A 64th of the real sizes, and shorter times. */
const SMALL = {
  parallelFromBytes: MiB,
  pieceBytes: 64 * KiB,
  readAheadBytes: 1472 * KiB,
  measureMs: 20,
  pieceIntervalMs: 300,
  pieceBackoffMs: 20,
};
const SIZE = 1.5 * MiB + 5;

function isPiece({ headers }) {
  const [first, last] = headers.range?.match(/\d+/g) ?? [];
  return 'if-range' in headers && last - first < LIMITS.pieceBytes;
}

const forPieces = (fault) => (request, response) => (isPiece(request) ? fault(request, response) : 'continue');

/** Evenly, and at most 400 KiB a second, so that pieces are faster on a busy machine too. */
function slowly(_, response) {
  const write = response.write.bind(response);
  const end = response.end.bind(response);
  let written = Promise.resolve();
  async function dribble(chunk) {
    for (let at = 0; at < chunk.length && !response.destroyed; at += 4 * KiB)
      await new Promise((resolve) => write(chunk.subarray(at, at + 4 * KiB), () => setTimeout(resolve, 10)));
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
  const speedUp = registry.inject(/layers/, (request, response) =>
    isPiece(request) ? 'continue' : slowly(request, response),
  );
  return {
    registry,
    proxy,
    hash,
    speedUp,
    layer: url + path,
    readAhead: proxy.sidecar.router.readAhead,
    pieces: () => forwardedTo(registry).filter(isPiece),
    pull: async (options) => sha256(await open(url + path, options)),
  };
}

test('a large download comes over several connections as one ordinary response, and its memory is given back', async () => {
  const { registry, proxy, layer, hash, pieces, readAhead } = await setUp({ size: 4 * MiB });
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
    .toMatchObject([{ connections: 8, bytesOut: 4 * MiB, outcome: 'ok' }]);
  expect(readAhead.usedBytes).toBe(0);
});

test('`logs` says in words why a pull had one connection', async () => {
  const { registry, proxy, pull, speedUp } = await setUp();
  speedUp();
  registry.layers.style = 'no validator';
  await pull();
  const line = await until(() => proxy.logged(/^request$/)[0]);
  expect(prettifier(false)(JSON.stringify(line))).toMatch(/ended on one connection, because .* no strong ETag/);
});

test('a client that pauses costs the registry at most a tenth over the file, and keeps its pieces', async () => {
  const size = 48 * MiB;
  const limits = { pieceBytes: MiB, readAheadBytes: 12 * MiB, pieceIntervalMs: 1000 };
  const { registry, proxy, layer, hash, pieces, speedUp } = await setUp({ size, limits });
  const sockets = new Set();
  registry.inject(/layers/, ({ socket }) => sockets.add(socket) && 'continue');
  async function* pausing(reply) {
    const pauses = [size / 4, size / 2];
    let bytes = 0;
    for await (const chunk of reply) {
      bytes += chunk.length;
      if (bytes >= pauses[0]) {
        pauses.shift();
        await sleep(2.2 * limits.pieceIntervalMs);
      }
      yield chunk;
    }
  }
  const received = open(layer).then((reply) => sha256(pausing(reply)));
  await until(() => pieces().length > 8);
  speedUp();
  expect(await received).toBe(hash);
  const sentBytes = [...sockets].reduce((sum, socket) => sum + socket.bytesWritten, 0);
  expect(sentBytes).toBeGreaterThan(size);
  expect(sentBytes).toBeLessThan(1.1 * size);
  const line = await until(() => proxy.logged(/^request$/)[0]);
  expect(line.oneConnectionBecause).toBeUndefined();
});

test('TLS pulls that are cancelled in the middle of their pieces leave the proxy working', async () => {
  const tls = issueCertificate(['127.0.0.1']);
  const settings = { ANKA_PROXY_CA_FILE: tempFile(tls.cert) };
  const { proxy, layer, readAhead, pull, hash, speedUp } = await setUp({ tls, settings });
  for (let cancel = 0; cancel < 4; cancel++) {
    let bytes = 0;
    for await (const chunk of await open(layer)) {
      bytes += chunk.length;
      if (bytes > (3 + cancel) * 100 * KiB) break;
    }
    await until(() => readAhead.usedBytes === 0);
  }
  speedUp();
  expect(await statusOf(`${proxy.ops}/livez`)).toBe(200);
  expect(await pull()).toBe(hash);
  expect(proxy.logged(/^request$/).some(({ outcome, connections }) => outcome === 'aborted' && connections > 1)).toBe(
    true,
  );
});

test('it outlives a restart of the registry', async () => {
  const { registry, proxy, pull, hash, pieces, speedUp } = await setUp();
  const mend = registry.inject(/layers/, () => (pieces().length > 12 && mend() ? registry.stop() : 'continue'));
  const pulled = pull();
  await until(() => proxy.sidecar.health().transfers[0]?.waitingFor);
  speedUp();
  await registry.start();
  expect(await pulled).toBe(hash);
});

test('any range arrives whole, whatever happens to its pieces', async () => {
  const { registry, pull, pieces, readAhead } = await setUp();
  const bytes = Buffer.concat([...noise('layer', SIZE)]);
  const loseSession = () => registry.auth.forgetSessions() ?? 'continue';
  const serve = () => 'continue';
  const oneFault = fc.oneof(
    fc.nat(SMALL.pieceBytes - 2).map((at) => cutAfter(at + 1)),
    fc.constantFrom(reset, answer(500), answer(416), loseSession, stallAfter(1000), IMPOSTORS['a maintenance page']),
  );
  let faults = new Map();
  let count = 0;
  registry.inject(
    /layers/,
    forPieces((...call) => (faults.get(count++) ?? serve)(...call)),
  );
  const planned = fc.array(fc.tuple(fc.nat(16), oneFault), { maxLength: 3 });
  const holds = fc.asyncProperty(fc.nat(256 * KiB), fc.nat(256 * KiB), planned, async (first, short, atPiece) => {
    faults = new Map(atPiece);
    count = 0;
    const headers = { Range: `bytes=${first}-${SIZE - short - 1}` };
    expect(await pull({ headers })).toBe(await sha256([bytes.subarray(first, SIZE - short)]));
  });
  const numRuns = Number(process.env.RUNS ?? 4);
  await fc.assert(holds, { seed: Number(process.env.SEED ?? 19), numRuns, endOnFailure: true });
  expect(pieces().length).toBeGreaterThan(5 * numRuns);
  await expect.poll(() => readAhead.usedBytes).toBe(0);
}, 300_000);
