import { expect, onTestFinished, test, vi } from 'vitest';
import { Bandwidth, Share } from '../../../src/daemon/bodies/bandwidth.ts';
import { ExchangeStats } from '../../../src/daemon/bodies/stats.ts';
import { KiB, MiB } from '../../../src/shared/limits.ts';
import { unpaced } from '../../../src/shared/net/sink.ts';
import { parseRate } from '../../../src/shared/units.ts';
import { open, push, seedLayer, send, sha256 } from '../../support/http.js';
import { startPair, until } from '../../support/world.js';

test.each([
  ['32MiB/s', 32 * MiB],
  ['25 MB/s', 25e6],
  ['100Mbit/s', 12.5e6],
  ['1.5Gbps', 187.5e6],
])('%s is %i bytes a second', (text, rate) => {
  expect(parseRate(text)).toBe(rate);
});

test.each(['100', '100Mb/s', '10MB', 'fast'])('%s is no rate', (text) => {
  expect(() => parseRate(text)).toThrow(/such as/);
});

test('transfers get equal parts however many connections they have, and all that a slow one leaves', () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'setInterval', 'performance'] });
  onTestFinished(() => vi.useRealTimers());
  const limit = new Bandwidth();
  limit.setRate(10 * MiB);
  const exchange = { postponeIdleTimeout() {}, signal: new AbortController().signal, stats: new ExchangeStats(0) };
  const newShare = () => new Share(limit, exchange, 'upstream', 1e12).meter({ ...unpaced(), readSize: MiB });
  const moved = [1, 8].map((connections) => {
    const [share, count] = [newShare(), { bytes: 0 }];
    for (let index = 0; index < connections; index++) {
      const read = () => {
        do {
          share.put({ length: share.readSize });
          count.bytes += share.readSize;
        } while (!share.isBackedUp);
        share.whenReady(read);
      };
      read();
    }
    return count;
  });
  const slow = newShare();
  setInterval(() => {
    slow.put({ length: 200 * KiB });
    if (slow.isBackedUp) slow.whenReady(() => {});
  }, 100);
  vi.advanceTimersByTime(10_000);
  const fair = (100 * MiB - 100 * 200 * KiB) / 2;
  for (const { bytes } of moved) expect(Math.abs(bytes / fair - 1)).toBeLessThan(0.05);
});

// Otherwise a parallel pull would count as held back for ever, and would never notice that another piece has stalled.
test("the debt of a piece's last bytes is paid off, although no reader waits for that", () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'performance'] });
  onTestFinished(() => vi.useRealTimers());
  const limit = new Bandwidth();
  limit.setRate(MiB);
  const exchange = { postponeIdleTimeout() {}, signal: new AbortController().signal, stats: new ExchangeStats(0) };
  const share = new Share(limit, exchange, 'upstream', 1e12);
  share.meter(unpaced()).put({ length: MiB });
  vi.advanceTimersByTime(500);
  expect(share.isInDebt).toBe(true);
  vi.advanceTimersByTime(600);
  expect(share.isInDebt).toBe(false);
});

test('a pull and a push are held up, which is no stall, while small requests pass, until a reload lifts the limit', async () => {
  const settings = {
    ANKA_PROXY_BANDWIDTH_LIMIT: '2kB/s',
    ANKA_PROXY_STALL_TIMEOUT: '100ms',
    ANKA_API_KEYS_SESSION_TTL: '500ms',
  };
  const { registry, proxy, url } = await startPair(settings);
  const [large, small] = [await seedLayer(registry, 8 * MiB), await seedLayer(registry, 200 * KiB, 'small')];
  const [pulled, pushed] = [open(url + large.path).then(sha256), push(url, 8 * MiB)];
  await until(() => registry.auth.shakes > 4);
  expect((await send(url + small.path)).bytes).toHaveLength(200 * KiB);
  const running = proxy.sidecar.health().transfers.filter(({ totalBytes }) => totalBytes === 8 * MiB);
  expect(running.map(({ resumes }) => resumes)).toEqual([0, 0]);
  for (const { bytes } of running) expect(bytes).toBeLessThan(256 * KiB);

  await proxy.reload({ ANKA_PROXY_BANDWIDTH_LIMIT: '' });
  expect(await pulled).toEqual(large.hash);
  expect((await pushed).status).toBe(200);
});
