// How hard 1,000 proxies knock on one registry and one secret store. The real health and session code runs on a fake clock.
import { MINUTE, SECOND } from '../../src/shared/limits.ts';
import { simulateFleet } from './simulation.ts';

const OUTAGES = [
  ['down', 0.5],
  ['down', 10],
  ['refusing', 10],
] as const;

const atRegistry: Record<string, object> = {};
const atStore: Record<string, object> = {};
for (const [outage, minutes] of OUTAGES) {
  const { peaks, recoveryMs, store } = await simulateFleet(1000, minutes * MINUTE, outage);
  const name = `${outage} for ${minutes} min`;
  atRegistry[name] = { ...peaks, 'all ready within (s)': recoveryMs / SECOND };
  atStore['before an outage'] = { peak: store.before.peak, mean: store.before.mean.toFixed(2) };
  atStore[name] = { peak: store.outage.peak, mean: store.outage.mean.toFixed(2) };
}
console.log('Peak handshakes (in the outage: status calls) per second of 1,000 proxies, with a TTL of 5 minutes:');
console.table(atRegistry);
console.log('Runs of the key command per second, with ANKA_PROXY_KEY_REFRESH=1h:');
console.table(atStore);
