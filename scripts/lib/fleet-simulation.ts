import { Failure } from '../../src/failure.ts';
import { FakeClock, seededRandom } from './fake-clock.ts';
import { FakeServer } from './fake-server.ts';

const TTL_MS = 300_000;

type Period = 'start' | 'renewals' | 'outage' | 'recovery' | 'laterRenewals';

/** The real health and session code on a fake clock: started together, then put through an outage that loses every session. */
export async function simulateFleet(
  size: number,
  outageMs: number,
): Promise<{ peaks: Record<Period, number>; recoveryMs: number }> {
  const clock = new FakeClock();
  const server = new FakeServer(clock, TTL_MS);
  const random = seededRandom(1);
  const proxies = Array.from({ length: size }, () => server.connect(TTL_MS, random));

  /** The most of these calls that began in any one second of the period. */
  async function peakDuring(ms: number, calls = server.handshakeTimes): Promise<number> {
    const start = clock.now();
    calls.length = 0;
    await clock.advance(ms);
    const perSecond = new Map<number, number>();
    for (const time of calls) {
      const second = Math.floor((time - start) / 1000);
      perSecond.set(second, (perSecond.get(second) ?? 0) + 1);
    }
    return Math.max(0, ...perSecond.values());
  }

  for (const { keeper } of proxies) clock.after(0, () => keeper.start());
  const start = await peakDuring(1000);
  const renewals = await peakDuring(3 * TTL_MS);

  // Every node has traffic, as with an agent's heartbeat, so all notice at once.
  server.mode = 'down';
  server.restart();
  for (const proxy of proxies) void proxy.failed(new Failure('unreachable', 'down'));
  const outage = await peakDuring(outageMs, server.statusTimes);

  server.mode = 'up';
  let recovery = 0;
  let recoveryMs = 0;
  while (proxies.some(({ state }) => state !== 'ready') && recoveryMs < TTL_MS) {
    recovery = Math.max(recovery, await peakDuring(1000));
    recoveryMs += 1000;
  }
  const laterRenewals = await peakDuring(3 * TTL_MS);
  return { peaks: { start, renewals, outage, recovery, laterRenewals }, recoveryMs };
}
