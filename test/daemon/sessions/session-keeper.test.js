import fc from 'fast-check';
import { expect, test } from 'vitest';
import { simulateFleet } from '../../../scripts/fleet/simulation.ts';
import { FakeClock, seededRandom } from '../../../scripts/lib/fake-clock.ts';
import { createClock } from '../../../src/daemon/clock.ts';
import { SessionKeeper } from '../../../src/daemon/sessions/session-keeper.ts';
import { Failure } from '../../../src/shared/failure.ts';
import { FakeServer } from '../../support/fake-server.js';

const TTL = 300_000;

async function setUp({ serverTtl = TTL, seed = 1, mode = 'up' } = {}) {
  const clock = new FakeClock();
  const server = Object.assign(new FakeServer(clock, serverTtl), { mode });
  const seen = server.connect(TTL, seededRandom(seed));
  const { keeper } = seen;
  const rejected = new Set();
  const violations = [];
  /** Uses a session as the proxy does. */
  const request = async () => {
    const session = await keeper.acquire().catch(() => undefined);
    if (!session) return 'no session';
    if (rejected.has(session) || clock.now() - session.openedAt >= TTL)
      violations.push('a dead session was handed out');
    if (!session.login.works) violations.push('credentials took over without having worked');
    if (server.mode === 'down') {
      void seen.failed(new Failure('unreachable', 'down'));
      return 'unreachable';
    }
    const isKnown = server.knows(session);
    await clock.wait(5);
    if (isKnown) return 'ok';
    if ((await seen.hasLost(session, '401')) && session !== keeper.session) rejected.add(session);
    return '401';
  };
  const requestEvery = async (ms, count) => {
    const outcomes = [];
    for (let index = 0; index < count; index++) outcomes.push((await Promise.all([request(), clock.advance(ms)]))[0]);
    return outcomes;
  };
  keeper.start();
  await clock.advance(100);
  return { clock, server, keeper, isReady: () => seen.state === 'ready', request, requestEvery, violations };
}

test('renews ahead of expiry, and no request waits for that', async () => {
  const { server, keeper, clock } = await setUp();
  server.latencyMs = 2000;
  for (let second = 0; second < 1000; second++) {
    // The clock stands still here, so an acquire that had to wait would never return.
    expect(server.knows(await keeper.acquire())).toBe(true);
    await clock.advance(1000);
  }
  expect(server.handshakeTimes.length).toBeLessThan(10);
});

test('a late 401 for an old session does not discard the new one', async () => {
  const { keeper, clock, server } = await setUp();
  const old = await keeper.acquire();
  keeper.drop(old);
  await clock.advance(100);
  const fresh = await keeper.acquire();
  keeper.drop(old);
  await clock.advance(100);
  expect(await keeper.acquire()).toBe(fresh);
  expect(server.handshakeTimes).toHaveLength(2);
});

test("adapts to a server's shorter TTL", async () => {
  const { keeper, requestEvery } = await setUp({ serverTtl: 10_000 });
  const outcomes = await requestEvery(500, 2000);
  expect(outcomes.filter((outcome) => outcome !== 'ok')).toEqual(['401', '401']);
  expect(keeper.describe().lifetimeMs).toBeLessThan(11_000);
});

test('one restart does not shorten the interval, and several do not for good', async () => {
  const { keeper, server, clock, requestEvery } = await setUp();
  const restart = () => {
    server.restart();
    return requestEvery(1000, 2);
  };
  await restart();
  expect(keeper.describe().lifetimeMs).toBe(TTL);
  await restart();
  await restart();
  expect(keeper.describe().lifetimeMs).toBeLessThan(10_000);
  await clock.advance(3 * TTL);
  expect(keeper.describe().lifetimeMs).toBeGreaterThan(0.5 * TTL);
});

test.each(['down', 'hung', 'refusing'])('is ready within 5 s of the end of a short outage (%s)', async (mode) => {
  for (const outageMs of [300, 3100, 9000, 21_500, 29_000]) {
    const { isReady, server, clock } = await setUp({ mode, seed: outageMs });
    await clock.advance(outageMs);
    expect(isReady()).toBe(false);
    server.mode = 'up';
    await clock.advance(5000);
    expect(isReady()).toBe(true);
  }
});

test('a crowd of clients during an outage is not a crowd of handshakes', async () => {
  const { server, requestEvery } = await setUp({ mode: 'refusing' });
  expect(new Set(await requestEvery(25, 400))).toEqual(new Set(['no session']));
  expect(server.handshakeTimes.length).toBeLessThan(16);
});

/** A started keeper whose login works once, and then fails in this way each time. */
async function failingAfterOnce(method, failure) {
  const clock = new FakeClock();
  const tries = [];
  const open = async () => {
    if (tries.push(clock.now()) > 1) throw failure;
    return { method, authorization: 'first' };
  };
  const keeper = new SessionKeeper({ open }, { ttlMs: TTL, clock, random: () => 0 });
  keeper.start();
  // With no chance in it, the renewal comes after 40% of the TTL.
  await clock.advance(0.4 * TTL);
  return { clock, keeper, tries };
}

test.each([
  ['key', 'unknown-id', 'first'],
  ['root-token', 'unreachable', 'first'],
  ['root-token', 'credential-refused', undefined],
  ['certificate', 'credential-refused', undefined],
])('after a renewal by %s fails as %s, the session in use is %s', async (method, code, authorization) => {
  const { keeper } = await failingAfterOnce(method, new Failure(code, 'no'));
  expect(keeper.streak.count).toBe(1);
  expect(keeper.session?.authorization).toBe(authorization);
});

test.each([
  [10_000, 10_000],
  [3_600_000, 30_000],
])('a Retry-After of %i ms holds the next handshake back for %i ms, though clients wait', async (retryAfterMs, ms) => {
  const throttled = Object.assign(new Failure('throttled', 'later'), { retryAfterMs });
  const { clock, keeper, tries } = await failingAfterOnce('key', throttled);
  keeper.drop(keeper.session);
  await Promise.all([expect(keeper.acquire(1000)).rejects.toBe(throttled), clock.advance(ms)]);
  expect(tries).toEqual([0, 0.4 * TTL, 0.4 * TTL + ms]);
});

test('a request that finds the old key refused has a new one tried again, though that has failed before', async () => {
  const { keeper, server, clock } = await setUp();
  const refuse = () => Promise.reject(new Failure('unknown-id', 'no'));
  const next = server.login();
  const { open } = next;
  keeper.propose(Object.assign(next, { open: refuse }));
  await clock.advance(200_000);
  next.open = open;
  keeper.login.open = refuse;
  keeper.drop(keeper.session);
  const [session] = await Promise.all([keeper.acquire(), clock.advance(100)]);
  expect(session.login).toBe(next);
});

test('a session is not used after a sleep past its TTL, though no timer has fired', async () => {
  const { clock, requestEvery } = await setUp();
  clock.sleep(TTL + 1);
  expect(await requestEvery(100, 1)).toEqual(['ok']);
});

test('the clock counts sleep, and ignores being set back', () => {
  let monotonic = 0;
  let wall = 1e12;
  const clock = createClock(
    () => monotonic,
    () => wall,
  );
  wall += 60_000;
  expect(clock.now()).toBe(60_000);
  wall -= 3_600_000;
  monotonic += 10;
  expect(clock.now()).toBe(60_010);
  wall += 5000;
  expect(clock.now()).toBe(65_010);
});

test('in any order of events: one handshake at a time, no dead session, and recovery', async () => {
  const event = fc.oneof(
    fc.constant(({ request }) => void request()),
    fc.constant(({ request }) => void Promise.all([request(), request(), request()])),
    fc.constant(({ server }) => server.restart()),
    fc.constantFrom('up', 'down', 'hung', 'refusing').map(
      (mode) =>
        ({ server }) =>
          Object.assign(server, { mode }),
    ),
    fc.boolean().map(
      (works) =>
        ({ keeper, server }) =>
          keeper.propose(server.login(works)),
    ),
    fc.constantFrom(1, 10, 30, 900, 4000, 0.7 * TTL).map(
      (ms) =>
        ({ clock }) =>
          clock.advance(ms),
    ),
    fc.constantFrom(1000, TTL).map(
      (ms) =>
        ({ clock }) =>
          clock.sleep(ms),
    ),
  );
  const scenario = [fc.array(event, { maxLength: 40, size: 'max' }), fc.constantFrom(20_000, TTL), fc.nat()];
  const holds = fc.asyncProperty(...scenario, async (events, serverTtl, seed) => {
    const world = await setUp({ serverTtl, seed });
    for (const happen of events) {
      await happen(world);
      await world.clock.advance(0);
    }
    world.server.mode = 'up';
    await world.clock.advance(41_000);
    expect(world.isReady()).toBe(true);
    // The first may learn of a restart; the second is its replay.
    expect((await world.requestEvery(200, 2))[1]).toBe('ok');
    expect(world.server.mostRunning).toBe(1);
    expect(world.violations).toEqual([]);
  });
  await fc.assert(holds, { seed: 20, numRuns: 400 });
});

test('the renewals of a fleet spread out, also after an outage', async () => {
  const { peaks, recoveryMs } = await simulateFleet(200, 30_000);
  expect(peaks.start).toBe(200);
  expect(Math.max(peaks.renewals, peaks.laterRenewals)).toBeLessThan(12);
  expect(peaks.recovery).toBeLessThan(100);
  expect(recoveryMs).toBeLessThanOrEqual(5000);
});

test('a fleet asks its store no more often in an outage, and a few times each when every key is refused', async () => {
  const runsOfEachNode = async (outage) => ((await simulateFleet(20, 600_000, outage)).store.outage.mean * 600) / 20;
  expect(await runsOfEachNode('down')).toBeLessThan(0.5);
  const whenRefused = await runsOfEachNode('refusing');
  expect(whenRefused).toBeGreaterThan(3);
  expect(whenRefused).toBeLessThan(9);
});
