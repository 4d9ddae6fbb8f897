import { SessionKeeper } from '../../src/auth/session-keeper.ts';
import { Failure } from '../../src/failure.ts';
import { FakeClock, seededRandom } from './fake-clock.js';
import { FakeServer } from './fake-server.js';

const TTL_MS = 300_000;

/** Real session keepers on a fake clock: started together, then put through an outage that loses every session. */
export async function simulateFleet(size, outageMs) {
  const clock = new FakeClock();
  const server = new FakeServer(clock, TTL_MS);
  const random = seededRandom(1);
  const keepers = Array.from(
    { length: size },
    () => new SessionKeeper(server.login(), { ttlMs: TTL_MS, clock, random }),
  );

  /** The most handshakes that began in any one second of the period. */
  async function peakDuring(ms) {
    const start = clock.now();
    await clock.advance(ms);
    const perSecond = [0];
    for (const time of server.handshakeTimes.splice(0)) {
      const second = Math.floor((time - start) / 1000);
      perSecond[second] = (perSecond[second] ?? 0) + 1;
    }
    return Math.max(...perSecond.filter(Boolean), 0);
  }

  for (const keeper of keepers) keeper.start();
  const peaks = { start: await peakDuring(1000), renewals: await peakDuring(3 * TTL_MS) };

  // Every node has traffic, as with an agent's heartbeat, so all notice at once.
  server.mode = 'down';
  server.restart();
  for (const keeper of keepers) keeper.unreachable(new Failure('unreachable', 'down'));
  peaks.outage = await peakDuring(outageMs);

  server.mode = 'up';
  let recoveryMs = 0;
  peaks.recovery = 0;
  for (; !keepers.every(({ isReady }) => isReady) && recoveryMs < TTL_MS; recoveryMs += 1000) {
    peaks.recovery = Math.max(peaks.recovery, await peakDuring(1000));
  }
  peaks.laterRenewals = await peakDuring(3 * TTL_MS);
  return { peaks, recoveryMs };
}
