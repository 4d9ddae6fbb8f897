import { expect, test } from 'vitest';
import { FakeClock } from '../../../scripts/lib/fake-clock.ts';
import { Affinity } from '../../../src/daemon/forward/affinity.ts';

test('of two writes that have chosen different upstreams at once, the later is not sent', () => {
  const all = [{ name: 'first' }, { name: 'second' }];
  const newWrite = () => ({
    exchange: {},
    permit: { partOfPush: true, isWrite: true },
    context: { upstreams: { all, writable: all } },
  });
  const [earlier, later] = [newWrite(), newWrite()];
  const affinity = new Affinity(new FakeClock());
  expect(affinity.candidates(later, false)).toEqual(all);

  expect(affinity.claim(earlier, all[1])).toBe(true);
  expect(affinity.claim(later, all[0])).toBe(false);
  expect(affinity.claim(later, all[1])).toBe(true);
});
