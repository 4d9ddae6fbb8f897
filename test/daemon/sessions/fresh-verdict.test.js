// A request that arrives after an outage has ended is not answered with what was found during that outage.
import { expect, test } from 'vitest';
import { FakeClock, seededRandom } from '../../../scripts/lib/fake-clock.ts';
import { Failure } from '../../../src/shared/failure.ts';
import { LIMITS } from '../../../src/shared/limits.ts';
import { FakeServer } from '../../support/fake-server.js';

const TTL = 300_000;

function setUp(mode) {
  const clock = new FakeClock();
  const server = Object.assign(new FakeServer(clock, TTL), { mode });
  const upstream = server.connect(TTL, seededRandom(1));
  upstream.keeper.start();

  /** What a queue call does before it is sent, and how long that takes. */
  async function call() {
    const askedAt = clock.now();
    let outcome;
    void upstream
      .session(upstream.health === 'down')
      .then(
        () => 'sent',
        ({ code }) => code,
      )
      .then((result) => {
        outcome = { result, ms: clock.now() - askedAt };
      });
    while (!outcome) await clock.advance(50);
    return outcome;
  }
  return { clock, server, upstream, call };
}

/** Moments during a handshake or a check, just after one, and between two. */
const MOMENTS = [1, 19, 21, 100, 260, 700, 1500, 3010, 9000];

test.each(MOMENTS)('a call without a session goes through when an outage of %i ms has just ended', async (ms) => {
  const { clock, server, call } = setUp('down');
  await clock.advance(ms);
  server.mode = 'up';
  expect((await call()).result).toBe('sent');
});

test('a call is not answered by the check that was running when it arrived', async () => {
  const { clock, server, upstream, call } = setUp('up');
  await clock.advance(100);
  server.mode = 'down';
  await upstream.failed(new Failure('unreachable', 'down'));
  void upstream.check();
  await clock.advance(1);
  server.mode = 'up';
  expect((await call()).result).toBe('sent');
});

test.each([
  ['down', 'unreachable', 1100],
  ['hung', 'silent', 2000],
])(
  'while the server is still %s, calls fail soon and make at most a handshake a second',
  async (mode, code, mostMs) => {
    const { clock, server, call } = setUp(mode);
    await clock.advance(10_000);
    server.handshakeTimes.length = 0;
    for (let count = 0; count < 10; count++) {
      const { result, ms } = await call();
      expect(result).toBe(code);
      expect(ms).toBeLessThanOrEqual(mostMs);
    }
    const gaps = server.handshakeTimes.slice(1).map((time, index) => time - server.handshakeTimes[index]);
    expect(Math.min(...gaps)).toBeGreaterThanOrEqual(1000);
  },
);

test('a key that is refused again and again keeps a call waiting only for a health check', async () => {
  const { clock, call } = setUp('refusing');
  await clock.advance(10_000);
  for (let count = 0; count < 30; count++) {
    const { result, ms } = await call();
    expect(result).toBe('unknown-id');
    expect(ms).toBeLessThan(LIMITS.healthCheckGapMs + 100);
  }
});
