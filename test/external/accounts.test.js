// With the account that runs the tests. Several real accounts are in isolated/accounts.test.js.

import { spawnSync } from 'node:child_process';
import http from 'node:http';
import { userInfo } from 'node:os';
import { beforeEach, expect, onTestFinished, test, vi } from 'vitest';
import { which } from '../../scripts/lib/programs.ts';
import { runTool } from '../../src/shared/os/tools.ts';
import { cli } from '../support/command.js';
import { send, statusOf } from '../support/http.js';
import { needs } from '../support/needs.js';
import { forwardedTo, KEY_ENV, startPair } from '../support/world.js';

vi.mock('../../src/shared/os/tools.ts', { spy: true });

beforeEach(() => needs('lsof', 'ps'));

const me = userInfo().username;
const lookUps = () => runTool.mock.calls.filter(([name]) => name === 'lsof').length;

test('nobody is looked up unless accounts are listed, and then a connection is once', async () => {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  onTestFinished(() => agent.destroy());
  const [{ proxy, url }, before] = [await startPair(), lookUps()];
  const list = () => statusOf(`${url}/registry/vm`, { agent });
  expect(await list()).toBe(200);
  expect(lookUps() - before).toBe(0);
  await proxy.reload({ ANKA_PROXY_REGISTRY_ACCOUNTS: `${me}:pull` });
  expect(await list()).toBe(200);
  expect(await list()).toBe(200);
  expect(lookUps() - before).toBe(1);
  await expect.poll(() => proxy.logged(/^request$/).map(({ account }) => account)).toEqual([undefined, me, me]);
});

// macOS lets only 128 connections wait to be accepted.
test('100 connections at once share a few look-ups', async () => {
  const [{ url }, before] = [await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS: me }), lookUps()];
  const statuses = await Promise.all(
    Array.from({ length: 100 }, () => statusOf(`${url}/registry/vm`, { agent: false })),
  );
  expect(new Set(statuses)).toEqual(new Set([200]));
  expect(lookUps() - before).toBeLessThan(20);
});

test.each([
  [
    'is not listed',
    { ANKA_PROXY_REGISTRY_ACCOUNTS: 'nobody' },
    {},
    `account ${me} is not allowed; add it to ANKA_PROXY_REGISTRY_ACCOUNTS`,
  ],
  ['cannot be found in time', { ANKA_PROXY_REGISTRY_ACCOUNTS: me }, { lookUpMs: 1 }, 'cannot be found'],
])('a caller that %s is refused', async (_, settings, limits, message) => {
  const { registry, url } = await startPair(settings, { limits });
  expect(await send(`${url}/registry/vm`)).toMatchObject({ status: 403, text: expect.stringContaining(message) });
  expect(forwardedTo(registry)).toMatchObject([]);
});

test('an account or a group that does not exist is named at start and in doctor', async () => {
  const settings = { ANKA_PROXY_REGISTRY_ACCOUNTS: `${me},no-such-one:pull,%no-such-group` };
  const { registry, proxy } = await startPair(settings);
  expect(proxy.logged(/there is no (account named no-such-one|group named no-such-group); create it/)).toHaveLength(2);
  const { code, stdout } = await cli(['doctor', '--registry', registry.url], { ...KEY_ENV, ...settings });
  expect(code).toBe(1);
  expect(stdout.replace(/\s+/g, ' ')).toMatch(/no account named no-such-one.*no group named/);
});

test('a look-up that failed is made again, and a process that has ended is no second owner', async () => {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  onTestFinished(() => agent.destroy());
  const { url } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS: me });
  const real = await vi.importActual('../../src/shared/os/tools.ts');
  runTool.mockRejectedValueOnce(new Error('lsof took too long')).mockImplementationOnce(async (...args) => {
    const { output } = await real.runProgram(which('lsof'), args[1], 10_000);
    return { output: output + output.replace(/^p\d+/gm, `p${spawnSync('true').pid}`) };
  });
  const list = () => send(`${url}/registry/vm`, { agent });
  expect(await list()).toMatchObject({ status: 403 });
  expect(await list()).toMatchObject({ status: 200, reply: { req: { reusedSocket: true } } });
});
