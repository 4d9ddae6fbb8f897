import { KeyRefresher } from '../../src/daemon/sessions/key-refresher.ts';
import { NEVER } from '../../src/daemon/sessions/repeater.ts';
import type { Timing } from '../../src/daemon/sessions/schedule.ts';
import { SessionKeeper } from '../../src/daemon/sessions/session-keeper.ts';
import { Upstream } from '../../src/daemon/upstreams/upstream.ts';
import { Failure } from '../../src/shared/failure.ts';
import { HOUR, MINUTE, SECOND } from '../../src/shared/limits.ts';
import { FakeClock, seededRandom } from '../lib/fake-clock.ts';
import { type Outage, Registry } from './registry.ts';
import { Store } from './store.ts';

const TTL_MS = 5 * MINUTE;

export interface Result {
  /** The most calls that the registry got in one second of each period. */
  peaks: Record<'start' | 'renewals' | 'outage' | 'recovery' | 'laterRenewals', number>;
  recoveryMs: number;
  /** Runs of the key command per second. */
  store: Record<'before' | 'outage', Rate>;
}

interface Rate {
  peak: number;
  mean: number;
}

/** The real health and session code on a fake clock: started together, then put through an outage that loses every session. */
export async function simulateFleet(size: number, outageMs: number, outage: Outage = 'down'): Promise<Result> {
  const clock = new FakeClock();
  const registry = new Registry(clock);
  const store = new Store(clock);
  const timing = { clock, random: seededRandom(1) };
  const proxies = Array.from({ length: size }, () => startProxy(registry, store, timing));

  /** Lets time pass, and returns a function that gives the rate of some calls in that time. */
  async function pass(ms: number): Promise<(times: number[]) => Rate> {
    const start = clock.now();
    await clock.advance(ms);
    return (times) => rateOf(times, start, ms);
  }

  const start = await pass(SECOND);
  const before = await pass(3 * TTL_MS);

  // Every node has traffic, as with an agent's heartbeat, so all notice at once.
  registry.crash(outage);
  for (const proxy of proxies)
    void (outage === 'down' ? proxy.failed(new Failure('unreachable', 'down')) : proxy.check());
  const during = await pass(outageMs);

  registry.outage = undefined;
  const recoveredAt = clock.now();
  while (proxies.some(({ state }) => state !== 'ready') && clock.now() - recoveredAt < TTL_MS) await pass(SECOND);
  const recoveryMs = clock.now() - recoveredAt;
  const after = await pass(3 * TTL_MS);

  const { handshakeTimes, statusTimes } = registry;
  return {
    peaks: {
      start: start(handshakeTimes).peak,
      renewals: before(handshakeTimes).peak,
      outage: during(statusTimes).peak,
      recovery: rateOf(handshakeTimes, recoveredAt, recoveryMs).peak,
      laterRenewals: after(handshakeTimes).peak,
    },
    recoveryMs,
    store: { before: before(store.runTimes), outage: during(store.runTimes) },
  };
}

function startProxy(registry: Registry, store: Store, timing: Timing): Upstream {
  const onRun = () => {
    // The first interval is cut short by chance, so that the runs are spread as in a fleet that has been up for days.
    refresher.intervalMs = refresher.intervalMs === NEVER ? timing.random() * HOUR : HOUR;
  };
  const refresher = new KeyRefresher(store, { ...timing, onRun });
  refresher.refresh();
  const keeper = new SessionKeeper(registry.login(), { ...timing, ttlMs: TTL_MS });
  keeper.refresher = refresher;
  const upstream = new Upstream(keeper, timing);
  keeper.start();
  return upstream;
}

function rateOf(times: number[], start: number, ms: number): Rate {
  const within = times.filter((time) => time >= start && time < start + ms);
  const perSecond = new Map<number, number>();
  for (const time of within) {
    const second = Math.floor((time - start) / SECOND);
    perSecond.set(second, (perSecond.get(second) ?? 0) + 1);
  }
  return { peak: Math.max(0, ...perSecond.values()), mean: (within.length * SECOND) / ms };
}
