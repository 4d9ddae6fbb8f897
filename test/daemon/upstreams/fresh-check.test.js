import { EventEmitter } from 'node:events';
import { expect, test } from 'vitest';
import { FakeClock } from '../../../scripts/lib/fake-clock.ts';
import { Upstream } from '../../../src/daemon/upstreams/upstream.ts';
import { Failure } from '../../../src/shared/failure.ts';

test('those who ask during a health check share the next one, however long that takes', async () => {
  const clock = new FakeClock();
  const results = [new Failure('unreachable', 'no answer'), true];
  const login = { accepts: () => clock.wait(3000).then(() => results.shift()) };
  const keeper = Object.assign(new EventEmitter(), { login, retryNow() {} });
  const upstream = new Upstream(keeper, { clock, random: () => 0 });
  const seen = [];
  const ask = () => upstream.check().then(() => seen.push(`${upstream.health} at ${clock.now()}`));
  for (const ms of [0, 1000, 2000]) clock.after(ms, ask);
  await clock.advance(6500);
  expect(seen).toEqual(['down at 3000', 'up at 6000', 'up at 6000']);
});
