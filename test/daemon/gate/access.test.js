// Who may do what. Several real accounts are in isolated/accounts.test.js.

import childProcess from 'node:child_process';
import { once } from 'node:events';
import http from 'node:http';
import { userInfo } from 'node:os';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { answer } from '../../../scripts/lib/faults.ts';
import { Callers } from '../../../src/daemon/gate/callers.ts';
import { SocketOwners } from '../../../src/shared/access/socket-owners.ts';
import { connectRaw, push, send, statusOf } from '../../support/http.js';
import { forwardedTo, replaceBuiltin, startController, startPair, startTwo, until } from '../../support/world.js';

const me = userInfo().username;

const account = (name, uid, ...groups) => ({ kind: 'account', name, uid, groups });
const CALLERS = {
  root: account('root', 0),
  admin: account('ada', 50_001, 'staff', 'admin'),
  guest: account('guest', 50_002, 'staff'),
  unknown: { kind: 'unknown', why: 'hidden' },
  machine: { kind: 'machine', address: '10.0.4.7' },
};

function spyOn(object, method) {
  const spy = vi.spyOn(object, method);
  onTestFinished(() => spy.mockRestore());
  return spy;
}

const callAs = (name) => spyOn(Callers.prototype, 'identify').mockResolvedValue(CALLERS[name]);

async function methodsThatPass({ registry, url }) {
  registry.inject(/odd/, answer(200));
  const statuses = [];
  for (const method of ['GET', 'PUT', 'DELETE']) statuses.push(await statusOf(`${url}/odd`, { method, agent: false }));
  const passed = forwardedTo(registry).map(({ method }) => method);
  expect(statuses).toEqual(['GET', 'PUT', 'DELETE'].map((method) => (passed.includes(method) ? 200 : 403)));
  return passed.join(' ');
}

function oneConnection() {
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  onTestFinished(() => agent.destroy());
  return agent;
}

test.each([
  ['root', undefined, undefined, 'GET PUT DELETE'],
  ['admin', undefined, undefined, 'GET PUT'],
  ['guest', undefined, undefined, 'GET'],
  ['unknown', undefined, undefined, 'GET'],
  ['machine', undefined, undefined, 'GET'],
  ['machine', 'root', undefined, 'GET'],
  ['machine', 'root', 'push', 'GET PUT'],
  ['root', undefined, 'push', 'GET PUT'],
  ['guest', 'root,guest', undefined, 'GET PUT'],
  ['guest', '50002:manage', undefined, 'GET PUT DELETE'],
  ['guest', 'root', undefined, ''],
  ['guest', '*:manage', undefined, 'GET PUT DELETE'],
  ['guest', '*:manage', 'pull', 'GET'],
  ['guest', '*:manage,guest:pull', undefined, 'GET'],
  ['guest', '*:manage,%staff:pull', undefined, 'GET'],
  ['admin', 'ada:pull,%admin:push', undefined, 'GET'],
  ['admin', '%staff:pull,%admin:push', undefined, 'GET PUT'],
  ['unknown', '*:manage,guest:push', undefined, 'GET PUT'],
  ['unknown', 'guest:pull', undefined, ''],
])('%s, with the accounts %s and the ceiling %s, may: %s', async (name, accounts, ceiling, methods) => {
  callAs(name);
  const pair = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS: accounts, ANKA_PROXY_REGISTRY_ACCESS: ceiling });
  expect(await methodsThatPass(pair)).toBe(methods);
});

test.each([
  ['root', undefined, 200],
  ['admin', undefined, 403],
  ['unknown', undefined, 403],
  ['unknown', '*', 200],
  ['admin', 'root,%admin', 200],
])('%s, with the queue accounts %s, gets %i', async (name, accounts, status) => {
  callAs(name);
  const controller = await startController();
  const { proxy } = await startPair({ ANKA_PROXY_CONTROLLER_URL: controller.url, ANKA_PROXY_QUEUE_ACCOUNTS: accounts });
  controller.enqueue();
  expect(await statusOf(`${proxy.queue}/queue/v1/cmd/task`)).toBe(status);
  expect(forwardedTo(controller)).toHaveLength(status === 200 ? 1 : 0);
});

test.each([
  ['guest', 'PUT', undefined, /account guest/, 'GET PUT'],
  ['admin', 'DELETE', undefined, /account ada/, 'GET PUT DELETE'],
  ['guest', 'PUT', '50002:pull,root', /account guest/, 'GET PUT'],
  ['machine', 'PUT', undefined, /machine at 10.0.4.7/, 'GET PUT'],
])('the refusal of %s for %s names it, and gives a setting that allows it', async (name, method, list, who, after) => {
  callAs(name);
  const pair = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS: list });
  const { message } = (await send(`${pair.url}/odd`, { method })).json;
  expect(message).toMatch(who);
  expect(pair.proxy.logged(/^refused/)).toMatchObject([{ method, error: expect.stringMatching(/^acc/) }]);
  expect(pair.proxy.logged(/^refused/)[0].account).toBe(CALLERS[name].name);

  const [, setting, value] = /--set '?(\w+)=([^'`]+)/.exec(message);
  await pair.proxy.reload({ [setting]: value });
  expect(await methodsThatPass(pair)).toBe(after);
});

test('one command raises both the ceiling and the account, and another machine is told what its setting costs', async () => {
  const caller = callAs('guest');
  const pair = await startPair({ ANKA_PROXY_REGISTRY_ACCESS: 'pull' });
  const refusal = async () => (await send(`${pair.url}/odd`, { method: 'PUT', agent: false })).json.message;
  const settings = [...(await refusal()).matchAll(/--set '?(\w+)=([^'` ]+)/g)].map((match) => match.slice(1));
  await pair.proxy.reload(Object.fromEntries(settings));
  expect(await methodsThatPass(pair)).toBe('GET PUT');

  caller.mockResolvedValue(CALLERS.machine);
  await pair.proxy.reload({ ANKA_PROXY_REGISTRY_ACCESS: undefined, ANKA_PROXY_REGISTRY_ACCOUNTS: 'root' });
  expect(await refusal()).toMatch(/ACCESS=push.*keeps this Mac's accounts from deleting/);
});

test('a long path of unusual characters is refused before it is read in every way', async () => {
  const { url } = await startPair();
  expect(await send(`${url}/a${'%CD%84'.repeat(2000)}`)).toMatchObject({
    status: 403,
    text: expect.stringContaining('over 1024'),
  });
  expect(await statusOf(`${url}/${'a'.repeat(2000)}`)).toBe(404);
});

describe('the look-up', () => {
  test.each([
    [0, 'down', 200],
    [50_002, 'down', 403],
    [50_002, 'id: 50002: no such user', 200],
  ])('of uid %i, when `id` says "%s", gives a push %i', async (uid, errors, status) => {
    spyOn(SocketOwners.prototype, 'ownerOf').mockResolvedValue(uid);
    const { url } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS: 'root,nobody:pull,50002' });
    const { spawn } = childProcess;
    replaceBuiltin(childProcess, 'spawn', (_program, _args, options) =>
      spawn('/bin/sh', ['-c', 'echo "$0" >&2; exit 1', errors], options),
    );
    expect((await push(url, 10)).status).toBe(status);
  });

  test('is followed by the settings that are in force when it ends', async () => {
    const { registry, proxy, url } = await startPair();
    spyOn(Callers.prototype, 'identify').mockImplementation(async () => {
      await proxy.reload({ ANKA_PROXY_REGISTRY_ACCESS: 'pull' });
      return CALLERS.root;
    });
    expect((await push(url, 10)).status).toBe(403);
    expect(forwardedTo(registry)).toEqual([]);
  });

  test("is not made for a pull, is made once for a connection, and finds the service's own account", async () => {
    const lookUps = spyOn(SocketOwners.prototype, 'ownerOf');
    const [{ proxy, url }, agent] = [await startPair(), oneConnection()];
    expect(await statusOf(`${url}/registry/vm`, { agent })).toBe(200);
    expect(lookUps).toHaveBeenCalledTimes(0);
    expect((await push(url, 10, { agent })).status).toBe(200);
    expect((await push(url, 20, { agent })).status).toBe(200);
    expect(lookUps).toHaveBeenCalledTimes(1);
    await expect.poll(() => proxy.logged(/^request$/).map(({ account }) => account)).toEqual([undefined, me, me]);
  });

  test('that fails refuses a write but no pull, and is made again', async () => {
    spyOn(SocketOwners.prototype, 'ownerOf').mockRejectedValueOnce(new Error('no table'));
    const [{ registry, url }, agent] = [await startPair(), oneConnection()];
    expect(await push(url, 10, { agent })).toMatchObject({ status: 403, text: expect.stringContaining('no table') });
    expect(forwardedTo(registry)).toEqual([]);
    expect(await push(url, 10, { agent })).toMatchObject({ status: 200, reply: { req: { reusedSocket: true } } });
  });

  test('that misses a row is made again', async () => {
    spyOn(SocketOwners.prototype, 'ownerOf').mockResolvedValueOnce(undefined);
    expect((await push((await startPair()).url, 10)).status).toBe(200);
  });

  test.each(['end', 'destroy'])('takes a caller that has gone (%s) for a client that left', async (leave) => {
    const { registry, proxy, url } = await startPair();
    const { socket } = await connectRaw(url);
    socket.write('DELETE /registry/vm HTTP/1.1\r\nHost: localhost\r\n\r\n', () => socket[leave]());
    await expect.poll(() => proxy.logged(/^request$|^refused/)).toMatchObject([{ msg: 'request', outcome: 'aborted' }]);
    expect(forwardedTo(registry)).toEqual([]);
  });

  test('does not count for a connection that was reset meanwhile, whose port another account may have taken', async () => {
    const { registry, proxy, url } = await startPair();
    const { socket } = await connectRaw(url);
    spyOn(SocketOwners.prototype, 'ownerOf').mockImplementation(async () => {
      await once(socket.resetAndDestroy(), 'close');
      return 0;
    });
    // While the body waits for the verdict, the proxy does not read, and so does not see the reset.
    socket.write('PUT /odd HTTP/1.1\r\nHost: localhost\r\nContent-Length: 900000\r\n\r\n');
    socket.write(Buffer.alloc(500_000));
    await until(() => proxy.logged(/^request$/).length > 0);
    expect(proxy.logged(/^request$/)[0].account).toBeUndefined();
    expect(forwardedTo(registry)).toEqual([]);
  });
});

test('a name that matches nobody is reported at start, but a missing admin group is not', async () => {
  const { proxy } = await startPair({ ANKA_PROXY_REGISTRY_ACCOUNTS: `${me},no-such-one:pull,%no-such-group,%admin,*` });
  expect(proxy.logged(/there is no/).map(({ msg }) => msg.match(/named ([\w-]+)/)[1])).toEqual([
    'no-such-one',
    'no-such-group',
  ]);
});

test('with several registries, a write is refused until the primary is named', async () => {
  const { first, proxy, url, list, counts } = await startTwo({ ANKA_PROXY_PUSH_URL: undefined });
  expect(await push(url, 10)).toMatchObject({ status: 403, text: expect.stringContaining('ANKA_PROXY_PUSH_URL') });
  expect(await statusOf(`${url}/registry/vm?id=x`, { method: 'DELETE' })).toBe(403);
  expect(counts()).toEqual([0, 0]);
  expect(await list()).toBe(200);
  await proxy.reload({ ANKA_PROXY_PUSH_URL: first.url });
  expect((await push(url, 10)).status).toBe(200);
});
