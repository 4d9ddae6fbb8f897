// The look-up on this machine's real table, and its proof.

import { once } from 'node:events';
import net from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { accessChanges } from '../../../src/admin/service/plan/new-defaults.ts';
import { checkLookUp } from '../../../src/shared/access/check.ts';
import { SocketOwners } from '../../../src/shared/access/socket-owners.ts';
import { loadSettings } from '../../../src/shared/settings/settings.ts';
import { listenRaw } from '../../support/http.js';
import { KEY_ENV, until } from '../../support/world.js';

const me = process.getuid();
const SERVERS = { ANKA_PROXY_REGISTRY_URL: 'https://r.test', ANKA_PROXY_CONTROLLER_URL: 'https://c.test' };
const settingsWith = (env) => loadSettings({ env: { ...KEY_ENV, ...SERVERS, ...env } });

async function acceptedFrom(host, count = 1) {
  const accepted = [];
  const port = await listenRaw((socket) => accepted.push(socket));
  for (let index = 0; index < count; index++) {
    const client = net.connect({ host, port }).on('error', () => {});
    onTestFinished(() => client.destroy());
    await once(client, 'connect');
  }
  await until(() => accepted.length === count);
  return accepted;
}

test('connections that ask together each get their answer, and only the whole of their ends counts', async () => {
  const accepted = await acceptedFrom('127.0.0.1', 50);
  const [{ localAddress, localPort, remotePort }] = accepted;
  const elsewhere = { localAddress, localPort, remotePort, remoteAddress: '127.0.0.3' };
  const owners = new SocketOwners();
  const uids = await Promise.all([elsewhere, ...accepted].map((ends) => owners.ownerOf(ends)));
  expect(uids).toEqual([undefined, ...accepted.map(() => me)]);
});

describe('the proof', () => {
  function breakLookUp(uid) {
    const ownerOf = vi.spyOn(SocketOwners.prototype, 'ownerOf').mockResolvedValue(uid);
    onTestFinished(() => ownerOf.mockRestore());
  }

  test('passes on this machine', async () => {
    expect(await checkLookUp(await settingsWith(), me)).toEqual([]);
  });

  test.each([
    [undefined, /does not show a test connection/],
    [me + 1, /wrong uid/],
  ])('that finds the uid %s refuses the defaults, with settings that pass', async (uid, why) => {
    breakLookUp(uid);
    const [problem] = await checkLookUp(await settingsWith(), me);
    expect(problem.message).toMatch(why);
    const opening = [...problem.remedy.matchAll(/'(\w+)=(.*?)'/g)].map((match) => match.slice(1));
    expect(await checkLookUp(await settingsWith(Object.fromEntries(opening)), me)).toEqual([]);
  });
});

test('an upgrade is told of each default that refuses more, and of none that its settings override', async () => {
  const told = async (env) => accessChanges(await settingsWith(env)).map(({ problem }) => problem);
  expect(await told({ ANKA_PROXY_ALLOW_CLIENTS: '10.0.4.0/24', ANKA_PROXY_REGISTRY_LISTEN: '0.0.0.0:18089' })).toEqual([
    expect.stringContaining('administrators'),
    expect.stringContaining('--force-no-sudo'),
    expect.stringContaining('other machines'),
  ]);
  const stated = { ANKA_PROXY_QUEUE_ACCOUNTS: 'root', ANKA_PROXY_REGISTRY_ACCOUNTS: 'root:manage' };
  expect(await told({ ...stated, ANKA_PROXY_ALLOW_CLIENTS: '10.0.9.5' })).toEqual([]);
  expect(await told({ ...stated, ANKA_PROXY_REGISTRY_ACCOUNTS: 'root' })).toEqual([expect.stringContaining('level')]);
});
