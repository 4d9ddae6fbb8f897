// What a listed account may do. Finding the caller takes lsof, so that is in external/accounts.test.js.
import { expect, onTestFinished, test, vi } from 'vitest';
import { answer } from '../../../scripts/lib/faults.ts';
import { Accounts } from '../../../src/daemon/gate/accounts.ts';
import { Failure } from '../../../src/shared/failure.ts';
import { statusOf } from '../../support/http.js';
import { forwardedTo, startPair } from '../../support/world.js';

const BUILDER = { name: 'builder', uid: 501, groups: ['staff'] };

test.each([
  ['an account that is listed', BUILDER, 'builder', ['GET', 'PUT']],
  ['an account with less than the listener', BUILDER, 'builder:pull', ['GET']],
  ['an account with more than the listener', BUILDER, 'builder:manage', ['GET', 'PUT']],
  ['an account whose group has more', BUILDER, 'builder:pull,%staff:push', ['GET', 'PUT']],
  ['an account that is not listed', BUILDER, 'root', []],
  ['a caller that cannot be found', new Failure('refused', 'not found'), 'builder', []],
])('with push access, %s gets through only what both allow', async (_, caller, accounts, allowed) => {
  const identify = vi.spyOn(Accounts.prototype, 'identify').mockResolvedValue(caller);
  onTestFinished(() => identify.mockRestore());
  const settings = { ANKA_PROXY_REGISTRY_ACCESS: 'push', ANKA_PROXY_REGISTRY_ACCOUNTS: accounts };
  const { registry, url } = await startPair(settings);
  registry.inject(/odd/, answer(200));
  for (const method of ['GET', 'PUT', 'DELETE']) {
    expect(await statusOf(`${url}/odd`, { method }), method).toBe(allowed.includes(method) ? 200 : 403);
  }
  expect(forwardedTo(registry).map(({ method }) => method)).toEqual(allowed);
});
