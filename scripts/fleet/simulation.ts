import { SessionKeeper } from '../../src/daemon/sessions/session-keeper.ts';
import { Upstream } from '../../src/daemon/upstreams/upstream.ts';
import { Failure } from '../../src/shared/failure.ts';
import { FakeClock, seededRandom } from '../lib/fake-clock.ts';
import { Registry } from './registry.ts';

const TTL_MS = 300_000;

type Period = 'start' | 'renewals' | 'outage' | 'recovery' | 'laterRenewals';

/** The real health and session code on a fake clock: started together, then put through an outage that loses every session. */
export async function simulateFleet(
  size: number,
  outageMs: number,
): Promise<{ peaks: Record<Period, number>; recoveryMs: number }> {
  const clock = new FakeClock();
  const registry = new Registry(clock);
  const options = { ttlMs: TTL_MS, clock, random: seededRandom(1) };
  const proxies = Array.from(
    { length: size },
    () => new Upstream(new SessionKeeper(registry.login(), options), options),
  );

  /** The most of these calls that began in any one second of the period. */
  async function peakDuring(ms: number, calls = registry.handshakeTimes): Promise<number> {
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
  registry.crash();
  for (const proxy of proxies) void proxy.failed(new Failure('unreachable', 'down'));
  const outage = await peakDuring(outageMs, registry.statusTimes);

  registry.isUp = true;
  let recovery = 0;
  let recoveryMs = 0;
  while (proxies.some(({ state }) => state !== 'ready') && recoveryMs < TTL_MS) {
    recovery = Math.max(recovery, await peakDuring(1000));
    recoveryMs += 1000;
  }
  const laterRenewals = await peakDuring(3 * TTL_MS);
  return { peaks: { start, renewals, outage, recovery, laterRenewals }, recoveryMs };
}
