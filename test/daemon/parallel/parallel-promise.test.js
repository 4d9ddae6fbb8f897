// The bytes that a client gets belong to the headers that it got, and several connections never make a pull worse.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MiB } from '../../../src/shared/limits.ts';
import { validatorOf } from '../../support/paced-file.js';
import { failHealthCheck, fileOf, hashOf, scaled, simulatePull, VERY_SLOW } from '../../support/simulated-pull.js';

const A_FEW_SECONDS = 6000;

const rarely = (arbitrary, usual) => fc.oneof({ weight: 4, arbitrary: fc.constant(usual) }, arbitrary);
const rate = fc.constantFrom(16, 32, 32, 100).map((mebibytes) => scaled(mebibytes * MiB));

const RANGES = {
  whole: () => undefined,
  open: (skip) => `bytes=${skip}-`,
  closed: (skip, size) => `bytes=${skip}-${size - 1 - skip}`,
  suffix: (skip, size) => `bytes=-${size - skip}`,
};

const draws = fc.record({
  size: fc.integer({ min: scaled(64 * MiB), max: scaled(256 * MiB) }),
  streams: fc.constantFrom(2, 4, 8, 16),
  registry: fc.record({
    // The first connection is never very slow, as one stream would then take hours.
    rates: fc
      .tuple(rate, fc.array(rarely(fc.constant(VERY_SLOW), undefined), { minLength: 2, maxLength: 7 }))
      .map(([usual, others]) => [usual, ...others.map((other) => other ?? usual)]),
    linkRate: rarely(rate, Infinity),
    longestRange: rarely(fc.constantFrom(0, scaled(MiB), scaled(8 * MiB)), Infinity),
    rangeDelayMs: rarely(fc.constantFrom(100, 700, 3000), 0),
    validator: rarely(fc.constantFrom('date', 'date', 'weak', 'changing', 'none'), 'strong'),
    mostConnections: rarely(fc.integer({ min: 1, max: 6 }), Infinity),
    refusal: fc.constantFrom(429, 503, 'silence'),
  }),
  client: fc.record({
    range: fc.constantFrom(...Object.keys(RANGES)),
    skip: fc.nat(20_000),
    sendsIfRange: rarely(fc.constant(true), false),
    hasOwnCredential: rarely(fc.constant(true), false),
    rate: rarely(rate, Infinity),
    cancelAfterBytes: rarely(fc.nat(scaled(200 * MiB)), Infinity),
  }),
  atMs: fc.integer({ min: 100, max: 6000 }),
  afterRequests: fc.integer({ min: 1, max: 30 }),
  cutAfterBytes: fc.oneof(fc.constant(0), fc.integer({ min: 16, max: 5000 })),
});

/** It runs first with any seed. Its pull takes several connections under each trouble, which few drawn ones may do. */
const IN_PIECES = {
  size: scaled(192 * MiB),
  streams: 8,
  registry: { rates: [scaled(32 * MiB)], validator: 'strong' },
  client: { range: 'open', skip: 1000 },
  atMs: 2500,
  afterRequests: 13,
  cutAfterBytes: 0,
};

const loseSessions = ({ registries }) => registries[0].auth.forgetSessions();

/** What follows the break is neither very slow nor silent, because stalls are timed by the real clock. */
const breaking = ({ registry, cutAfterBytes }) => ({
  ...registry,
  rates: registry.rates.slice(0, 1),
  refusal: 503,
  cutsFirstReplyAfter: cutAfterBytes,
});

/** Each makes the registries and events of a pull from what was drawn. */
const TROUBLES = {
  'nothing else happens': ({ registry }) => ({ behaviours: [registry] }),
  'the registry loses its sessions': ({ registry, atMs }) => ({
    behaviours: [registry],
    events: { [atMs]: loseSessions },
  }),
  'the registry fails its health check': ({ registry, atMs }) => ({
    behaviours: [registry, registry],
    events: { [atMs]: failHealthCheck },
  }),
  'a backend with the same bytes and its own validator takes over': ({ registry, afterRequests }) => ({
    behaviours: [{ ...registry, successor: { afterRequests } }],
    mayReadAgain: true,
  }),
  'the first reply breaks, and the file is replaced': (draw) => ({
    behaviours: [{ ...breaking(draw), successor: { afterRequests: 1, holds: fileOf(draw.size, 'another file') } }],
    mayFail: true,
  }),
  'the first reply breaks, and only a registry with another file answers': (draw) => ({
    behaviours: [
      { ...breaking(draw), mostRequests: 1 },
      { ...breaking(draw), cutsFirstReplyAfter: Infinity, version: 2 },
    ],
    mayFail: true,
  }),
};

function headersOf({ size, registry, client }) {
  const range = RANGES[client.range](client.skip, size);
  const condition = client.sendsIfRange && validatorOf(registry.validator, 1, 1);
  return { ...(range && { Range: range }), ...(range && condition && { 'If-Range': condition }) };
}

/** Without a validator, the headers fit each of the files. */
function expectBytesOfItsHeaders({ end, hash, headers, files }) {
  if (end !== 'finished') return;
  const validator = headers.etag ?? headers['last-modified'];
  const named = files.flatMap(({ versions }) => versions).filter((version) => version.validator === validator);
  const [first, last] = headers['content-range']?.match(/\d+/g).map(Number) ?? [0, Infinity];
  expect(named.map(({ bytes }) => hashOf(bytes.subarray(first, last + 1)))).toContain(hash);
}

test.each(Object.keys(TROUBLES))(
  'a pull has the bytes of its headers, and ends on several connections as on one, and in time, if %s',
  async (trouble) => {
    let inPieces = 0;
    const holds = fc.asyncProperty(draws, async (draw) => {
      const { mayFail, mayReadAgain, ...world } = TROUBLES[trouble](draw);
      const pull = { ...world, bytes: fileOf(draw.size), client: { ...draw.client, headers: headersOf(draw) } };
      const one = await simulatePull({ ...pull, streams: 1 });
      const several = await simulatePull({ ...pull, streams: draw.streams });

      expectBytesOfItsHeaders(one);
      expectBytesOfItsHeaders(several);
      if (several.line.connections > 1) inPieces++;
      if (mayFail && one.end === 'failed') return;
      expect(one.end).toMatch(/finished|cancelled/);
      expect(several.end).toBe(one.end);
      expect(several.hash).toBe(one.hash);
      expect(several.ms).toBeLessThanOrEqual((mayReadAgain ? 2.25 : 1.25) * one.ms + A_FEW_SECONDS);
    });
    const numRuns = Number(process.env.RUNS ?? 5);
    const seed = Number(process.env.SEED ?? 24);
    await fc.assert(holds, { seed, numRuns, examples: [[IN_PIECES]], endOnFailure: true });
    expect(inPieces).toBeGreaterThan(0);
  },
  900_000,
);
