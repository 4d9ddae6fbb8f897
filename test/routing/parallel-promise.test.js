// Several connections never make a pull worse.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { answer } from '../../scripts/lib/faults.ts';
import { KiB, MiB } from '../../src/limits.ts';
import { statusOf } from '../support/http.js';
import { fileOf, hashOf, scaled, simulatePull } from '../support/simulated-pull.js';

const A_FEW_SECONDS = 6000;
const VERY_SLOW = scaled(100 * KiB);
const USUAL = scaled(32 * MiB);

const loseSessions = ({ registries }) => registries[0].auth.forgetSessions();

/** The first registry goes on serving the file, but the proxy finds that it fails its health check. */
function failHealthCheck({ proxy, registries }) {
  registries[0].inject(/^GET \/registry/, answer(503));
  statusOf(`${proxy.registry}/registry/vm`).catch(() => {});
}

const rarely = (arbitrary, usual) => fc.oneof({ weight: 4, arbitrary: fc.constant(usual) }, arbitrary);
const rate = fc.constantFrom(8, 32, 32, 100).map((mebibytes) => scaled(mebibytes * MiB));

const draws = fc.record({
  size: fc.integer({ min: scaled(64 * MiB), max: scaled(700 * MiB) }),
  streams: fc.constantFrom(2, 4, 8, 16),
  registry: fc.record({
    // The first connection is never very slow, as one stream would then take hours.
    rates: fc
      .tuple(rate, fc.array(rarely(fc.constant(VERY_SLOW), undefined), { minLength: 2, maxLength: 7 }))
      .map(([usual, others]) => [usual, ...others.map((other) => other ?? usual)]),
    linkRate: rarely(rate, Infinity),
    longestRange: rarely(fc.constantFrom(0, scaled(MiB), scaled(8 * MiB)), Infinity),
    rangeDelayMs: rarely(fc.constantFrom(100, 700, 3000), 0),
    validator: rarely(fc.constantFrom('weak', 'changing', 'none'), 'strong'),
    mostConnections: rarely(fc.integer({ min: 1, max: 6 }), Infinity),
    refusal: fc.constantFrom(429, 503, 'silence'),
  }),
  // Never both: a server that has lost its sessions and gives no new one is a stated exception.
  event: fc.constantFrom(undefined, undefined, loseSessions, failHealthCheck),
  eventAtMs: fc.integer({ min: 100, max: 6000 }),
  client: fc.record({
    skips: rarely(fc.tuple(fc.nat(50_000), fc.nat(50_000)), undefined),
    hasOwnCredential: rarely(fc.constant(true), false),
    rate: rarely(rate, Infinity),
    cancelAfterBytes: rarely(fc.nat(scaled(200 * MiB)), Infinity),
  }),
});

test('a pull that finishes on one connection also finishes on several, with the same bytes and in time', async () => {
  let endedInPieces = 0;
  const holds = fc.asyncProperty(draws, async (draw) => {
    const { size, registry, event, eventAtMs } = draw;
    const { skips } = draw.client;
    const client = { ...draw.client, range: skips && [skips[0], size - 1 - skips[1]] };
    const events = event ? { [eventAtMs]: event } : {};
    const behaviours = event === failHealthCheck ? [registry, registry] : [registry];
    const pull = { bytes: fileOf(size), behaviours, client, events };

    const one = await simulatePull({ ...pull, streams: 1 });
    const several = await simulatePull({ ...pull, streams: draw.streams });
    expect(one.end).toMatch(/finished|cancelled/);
    expect(several.end).toBe(one.end);
    expect(several.hash).toBe(one.hash);
    expect(several.ms).toBeLessThanOrEqual(1.25 * one.ms + A_FEW_SECONDS);
    if (several.line.connections > 1 && !several.line.oneConnectionBecause) endedInPieces++;
  });
  const numRuns = Number(process.env.RUNS ?? 25);
  await fc.assert(holds, { seed: Number(process.env.SEED ?? 24), numRuns, endOnFailure: true });
  expect(endedInPieces).toBeGreaterThan(0);
}, 900_000);

test('pieces make a pull faster where each connection is limited', async () => {
  const bytes = fileOf(scaled(1024 * MiB));
  const { hash, ms, line } = await simulatePull({ bytes, behaviours: [{ rates: [USUAL] }], streams: 8 });
  expect(hash).toBe(hashOf(bytes));
  expect(ms).toBeLessThan(32_000 / 3);
  expect(line.connections).toBe(8);
  expect(line.oneConnectionBecause).toBeUndefined();
});

test.each([96, 512])('a very slow connection does not hold up a pull of %i MiB', async (size) => {
  const bytes = fileOf(scaled(size * MiB));
  const rates = [USUAL, USUAL, VERY_SLOW, ...Array(20).fill(USUAL)];
  const { hash, ms, line } = await simulatePull({ bytes, behaviours: [{ rates }], streams: 4 });
  expect(hash).toBe(hashOf(bytes));
  expect(ms).toBeLessThanOrEqual((1000 * size) / 32);
  expect(line.oneConnectionBecause).toBeUndefined();
});

test('connections that have slowed down are replaced', async () => {
  const bytes = fileOf(scaled(768 * MiB));
  const behaviours = [{ rates: [scaled(8 * MiB)] }];
  const events = { 8000: ({ files }) => files[0].wearOut(0.5) };
  // A connection's age is by the real clock.
  const limits = { wornOutMs: 0 };
  const { hash, ms } = await simulatePull({ bytes, behaviours, streams: 4, events, limits });
  expect(hash).toBe(hashOf(bytes));
  // Four new connections need 24 s for the whole file, and the slowed ones 48 s.
  expect(ms).toBeLessThan(32_000);
});

test.each([1500, 3000])('pieces stay with their registry when it fails a health check after %i ms', async (ms) => {
  const bytes = fileOf(scaled(768 * MiB));
  const behaviours = [{ rates: [USUAL] }, { rates: [USUAL] }];
  const { hash, files } = await simulatePull({ bytes, behaviours, streams: 8, events: { [ms]: failHealthCheck } });
  expect(hash).toBe(hashOf(bytes));
  expect(files[1].asked).toEqual([]);
});

test('a pull goes back to one connection at its own registry, even if that fails its health check', async () => {
  const bytes = fileOf(scaled(96 * MiB));
  const behaviours = [{ rates: [scaled(4 * MiB)] }, { rates: [USUAL] }];
  const events = { 2000: failHealthCheck, 2500: ({ files }) => [...files[0].replies].at(-1).response.destroy() };
  const { hash } = await simulatePull({ bytes, behaviours, streams: 4, events });
  expect(hash).toBe(hashOf(bytes));
});

test('a very slow connection on the way back is replaced', async () => {
  const bytes = fileOf(scaled(64 * MiB));
  const behaviours = [{ rates: [scaled(8 * MiB), scaled(8 * MiB), VERY_SLOW, scaled(8 * MiB)], rangeDelayMs: 700 }];
  const { hash, ms } = await simulatePull({ bytes, behaviours, streams: 4 });
  expect(hash).toBe(hashOf(bytes));
  expect(ms).toBeLessThanOrEqual(1.25 * 8000 + A_FEW_SECONDS);
});

test('pieces of one registry do not continue a reply that has moved to another', async () => {
  const bytes = fileOf(scaled(512 * MiB));
  // Its start is the same, so the ordinary reply can be resumed there.
  const holds = Buffer.concat([bytes.subarray(0, scaled(40 * MiB)), fileOf(scaled(472 * MiB), 'another end')]);
  const behaviours = [{ rates: [USUAL] }, { rates: [scaled(100 * MiB)], holds }];
  const moveOrdinaryReply = ({ files: [first] }) => {
    const [ordinary] = first.replies;
    first.refuseNext();
    ordinary.response.destroy();
  };
  const { hash } = await simulatePull({ bytes, behaviours, streams: 8, events: { 800: moveOrdinaryReply } });
  expect(hash).toBe(hashOf(holds));
});

test.each([20_000, 45_000])('on a slow link, little is lost when pieces fail after %i ms', async (failAtMs) => {
  const bytes = fileOf(scaled(64 * MiB));
  const behaviours = [{ rates: [scaled(MiB)], linkRate: scaled(1.3 * MiB) }];
  const cutOne = ({ files }) => [...files[0].replies].at(-1).response.destroy();
  const { hash, ms } = await simulatePull({ bytes, behaviours, streams: 16, events: { [failAtMs]: cutOne } });
  expect(hash).toBe(hashOf(bytes));
  expect(ms).toBeLessThanOrEqual(1.25 * 64_000);
});

test('a pull fills the gap before its pieces although its share of the memory has shrunk', async () => {
  const bytes = fileOf(scaled(1024 * MiB));
  let leases;
  const events = {
    // The ordinary reply slows down while the pull is proving, so it stops short of the first piece.
    700: ({ files }) => Object.assign([...files[0].replies][0], { rate: USUAL / 4 }),
    1500: ({ proxy }) => {
      leases = [1, 2].map(() => proxy.sidecar.router.readAhead.lease('another registry'));
    },
  };
  const { ms, files } = await simulatePull({ bytes, behaviours: [{ rates: [USUAL] }], streams: 8, events });
  for (const lease of leases) lease.end();
  // Only the probe and the last piece reach the end of the file, so the pull never went back.
  expect(files[0].asked.filter((range) => range?.endsWith(`-${bytes.length - 1}`))).toHaveLength(2);
  expect(ms).toBeLessThan(32_000 / 3);
});

test('trouble at another registry leaves a pull its connections', async () => {
  const bytes = fileOf(scaled(1024 * MiB));
  const events = {
    2500: ({ registries }) => registries[1].stop(),
    3000: ({ proxy }) => statusOf(`${proxy.registry}/log`, { method: 'POST', body: 'a line' }).catch(() => {}),
  };
  const behaviours = [{ rates: [USUAL] }, { rates: [USUAL] }];
  const disturbed = await simulatePull({ bytes, behaviours, streams: 8, events });
  const undisturbed = await simulatePull({ bytes, behaviours, streams: 8 });
  expect(disturbed.ms).toBeLessThan(undisturbed.ms + 500);
});

test("a request that a gateway refuses gets one of the pull's connections", async () => {
  const bytes = fileOf(scaled(2048 * MiB));
  let status;
  const askForAnother = async ({ proxy, registries, files }) => {
    registries[0].inject(/another/, (request, response) =>
      answer(files[0].replies.size > 2 ? 429 : 204, '', { 'Retry-After': '1' })(request, response),
    );
    status = await statusOf(`${proxy.registry}/another`);
  };
  let statusInMidPull;
  const events = {
    5500: askForAnother,
    7500: () => {
      statusInMidPull = status;
    },
  };
  const { hash } = await simulatePull({ bytes, behaviours: [{ rates: [USUAL] }], streams: 8, events });
  expect(statusInMidPull).toBe(204);
  expect(hash).toBe(hashOf(bytes));
});

test.each([
  ['no validator', { validator: 'weak' }, {}],
  ['no ranges', { longestRange: 0 }, {}],
  ['no ranges', { longestRange: scaled(8 * MiB) }, {}],
  ['no ranges', { validator: 'changing' }, {}],
  ['own credential', {}, { hasOwnCredential: true }],
  ['no faster', { linkRate: USUAL }, {}],
  ['refused', { mostConnections: 3 }, {}],
])('the log gives "%s" for %j and the client %j', async (reason, behaviour, client) => {
  const bytes = fileOf(scaled(256 * MiB));
  const behaviours = [{ rates: [USUAL], ...behaviour }];
  const { hash, line, files } = await simulatePull({ bytes, behaviours, client, streams: 8 });
  expect(hash).toBe(hashOf(bytes));
  expect(line.oneConnectionBecause).toBe(reason);
  // The ordinary reply was never given up.
  expect(files[0].asked.filter((range) => !range)).toHaveLength(1);
});

test.each([
  ['without streams', 256, 1],
  ['for a small file', 63, 8],
])('a download is one request, and the log gives no reason, %s', async (_, size, streams) => {
  const bytes = fileOf(scaled(size * MiB));
  const { line, files } = await simulatePull({ bytes, behaviours: [{ rates: [USUAL] }], streams });
  expect(files[0].asked).toEqual([undefined]);
  expect(line.oneConnectionBecause).toBeUndefined();
});
