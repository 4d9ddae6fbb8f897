// No account can crowd out another. Real accounts and real floods are in isolated/accounts.test.js and the benchmark.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Listener } from '../../../src/daemon/gate/listener.ts';
import { TimeShare } from '../../../src/daemon/gate/time-share.ts';
import { SocketOwners } from '../../../src/shared/access/socket-owners.ts';
import { KiB } from '../../../src/shared/limits.ts';
import { connectRaw, gate, statusOf } from '../../support/http.js';
import { forwardedTo, plateau, startController, startPair, until } from '../../support/world.js';

const GET = 'GET /registry/vm HTTP/1.1\r\nHost: localhost\r\n';
const statusesOf = ({ text }) => [...text.matchAll(/HTTP\/1.1 (\d+)/g)].map(([, status]) => Number(status));

describe('a head', () => {
  const lines = (count) => 'ab:\r\n'.repeat(count);
  const paddedTo = (bytes, padding) => `${GET}X:${padding.repeat(bytes - GET.length - 7)}x\r\n\r\n`;

  test.each([
    ['of 15 KiB', paddedTo(15 * KiB, 'x'), 200],
    ['of exactly 64 KiB', paddedTo(64 * KiB, ' '), 200],
    ['of one byte more, in spaces', paddedTo(64 * KiB + 1, ' '), 431],
    ['of 640 KiB', paddedTo(640 * KiB, 'x'), 431],
    ['behind 640 KiB of empty lines', `${'\r\n'.repeat(320 * KiB)}${GET}\r\n`, 431],
    ['of 256 lines', `${GET}${lines(255)}\r\n`, 200],
    ['of 257 lines', `${GET}${lines(256)}\r\n`, 431],
    ['of 2,560 lines', `${GET}${lines(2560)}\r\n`, 431],
    ['of 30,000 lines that never ends', GET + lines(30_000), 431],
  ])('%s gets its status', async (_, head, status) => {
    const { registry, url } = await startPair();
    const client = await connectRaw(url);
    client.socket.write(head);
    await until(() => client.text.includes('"status"'));
    expect(statusesOf(client)).toEqual([status]);
    expect(forwardedTo(registry)).toHaveLength(status === 200 ? 1 : 0);
    if (status === 431) expect(client.text).toContain('larger than 64 KiB or 256 lines');
  });

  test.each([
    ['', [408]],
    [GET, [408]],
    [`${GET}\r\nGET`, [200, 408]],
  ])('that is not finished times out (%j)', async (start, statuses) => {
    const { url } = await startPair({}, { limits: { headerMs: 200 } });
    const client = await connectRaw(url);
    client.socket.write(start);
    await client.closed;
    expect(statusesOf(client)).toEqual(statuses);
    expect(client.text).toContain('did not arrive within 200ms');
  });
});

test.each([
  ['no body', '\r\n'],
  ['a body of stated length', 'Content-Length: 6\r\n\r\n\r\n\r\nab'],
  ['a chunked body', 'Transfer-Encoding: chunked\r\n\r\n4\r\n\r\n\r\n\r\n0\r\nTrailer: 1\r\n\r\n'],
])("a connection's next request is not read until its last answer has left (%s)", async (_, rest) => {
  const parsed = [];
  const listener = new Listener({ share: 1, handle: (incoming) => void parsed.push(incoming) });
  onTestFinished(() => listener.close());
  const { port } = await listener.listen({ host: '127.0.0.1', port: 0 });
  const client = await connectRaw(`http://127.0.0.1:${port}`);
  client.socket.write(`PUT / HTTP/1.1\r\nHost: localhost\r\n${rest}`.repeat(1100));
  await until(() => parsed.length > 0);
  parsed[0].client.discard(parsed[0].request);
  await until(() => parsed[0].request.complete);
  // The answer is larger than the kernel's buffers, so it cannot leave while the client does not read.
  client.socket.pause();
  parsed[0].response.end(Buffer.alloc(16 * KiB * KiB));
  expect(await plateau(() => parsed.length)).toBe(1);
  client.socket.removeAllListeners('data').resume();
  expect(await plateau(() => parsed.length - 1)).toBe(1);
});

test('a party whose time is spent waits in turn, and holds up no other', async () => {
  const [busy, other] = [new TimeShare({}), new TimeShare({})];
  const served = [];
  const work = (share, name) => share.wait(() => served.push(name) && share.charge(15));
  for (const name of ['a', 'b', 'c']) work(busy, name);
  work(other, 'other');
  await nextTurn();
  expect(served).toEqual(['a', 'other']);
  await until(() => served.length === 4);
  expect(served).toEqual(['a', 'other', 'b', 'c']);
});

test('nothing is parsed for a party whose time is spent', async () => {
  const { registry, url } = await startPair();
  const isSpent = vi.spyOn(TimeShare.prototype, 'isSpent', 'get').mockReturnValue(true);
  onTestFinished(() => isSpent.mockRestore());
  const answered = statusOf(`${url}/registry/vm`);
  await until(() => isSpent.mock.calls.length > 200);
  expect(forwardedTo(registry)).toEqual([]);
  isSpent.mockRestore();
  expect(await answered).toBe(200);
});

describe("a listener's places", () => {
  const SHARES = { connectionShares: { registry: 4, queue: 4, ops: 4 } };

  /** Connections that are made by `connectAs` belong to that uid, and all others to root. */
  function pretendAccounts(whenLookedUp = nextTurn) {
    const made = [];
    const ownerOf = vi.spyOn(SocketOwners.prototype, 'ownerOf').mockImplementation(async ({ remotePort }) => {
      await whenLookedUp();
      return made.find(({ port }) => port === remotePort)?.uid ?? 0;
    });
    onTestFinished(() => ownerOf.mockRestore());
    return async function connectAs(uid, url, count) {
      const clients = [];
      while (clients.length < count) {
        const client = await connectRaw(url);
        made.push({ uid, port: client.socket.localPort });
        clients.push(client);
      }
      return clients;
    };
  }

  const turnedAway = (clients) => clients.filter(({ text }) => text.startsWith('HTTP/1.1 503'));

  test.each([
    ['registry', '/registry/vm'],
    ['queue', '/queue/v1/cmd/task'],
    ['ops', '/readyz'],
  ])('are shared out by account, so root is served while a guest holds ten shares (%s)', async (listener, path) => {
    const { released, release } = gate();
    const connectAs = pretendAccounts(() => released);
    const controller = await startController();
    const { proxy } = await startPair({ ANKA_PROXY_CONTROLLER_URL: controller.url }, { limits: SHARES });
    const guests = await connectAs(50_001, proxy[listener], 40);
    release();
    await until(() => turnedAway(guests).length === 36);
    expect(guests.at(-1).text).toContain('more than 4 connections are open from uid 50001');
    expect(proxy.logged(/from uid 50001/)).toMatchObject([{ listener, error: 'overloaded' }]);

    const asked = Array.from({ length: 20 }, () => statusOf(proxy[listener] + path, { agent: false }));
    for (const _ of asked) controller.enqueue();
    expect(new Set(await Promise.all(asked))).toEqual(new Set([200]));
  });

  test('have a total that holds for all but root, and are given back', async () => {
    let lookUps;
    const connectAs = pretendAccounts(() => lookUps.released);
    const { url } = await startPair({}, { limits: { ...SHARES, connectionsPerListener: 6 } });
    async function holdTen(uid, places) {
      lookUps = gate();
      const clients = await connectAs(uid, url, 10);
      lookUps.release();
      await until(() => turnedAway(clients).length >= 10 - places);
      for (const { socket } of clients.slice(0, places)) socket.write(`${GET}\r\n`);
      await until(() => clients.every(({ text }) => text));
      expect(turnedAway(clients)).toHaveLength(10 - places);
      return clients;
    }
    const first = await holdTen(50_001, 4);
    const second = await holdTen(50_002, 2);
    expect(second.at(-1).text).toContain('more than 6 connections are open;');
    const roots = await holdTen(0, 6);

    const leaving = [...first, ...roots];
    for (const { socket } of leaving) socket.end();
    await Promise.all(leaving.map(({ closed }) => closed));
    await holdTen(50_003, 4);
  });

  test('past the share are closed only after a request that has begun has had its answer', async () => {
    const lookUps = gate();
    const connectAs = pretendAccounts(() => lookUps.released);
    const { registry, url } = await startPair({}, { limits: SHARES });
    const first = await connectAs(50_001, url, 5);
    lookUps.release();
    await until(() => turnedAway(first).length === 1);

    const { fault, held, release } = gate();
    registry.inject(/vm/, fault);
    const [running] = await connectAs(50_001, url, 1);
    running.socket.write(`${GET}\r\n`);
    await until(() => held.length === 1);
    const later = await connectAs(50_001, url, 4);
    await until(() => turnedAway(later).length >= 3);
    release();
    await running.closed;
    expect(statusesOf(running)).toEqual([200, 503]);
  });

  test('are looked up beside the requests, so a pull does not wait for a look-up that hangs', async () => {
    pretendAccounts(() => gate().released);
    const { url } = await startPair();
    const clients = await Promise.all(Array.from({ length: 100 }, () => connectRaw(url)));
    for (const { socket } of clients) socket.write(`${GET}\r\n`);
    await until(() => clients.every(({ text }) => text.startsWith('HTTP/1.1 200')));
    expect(SocketOwners.prototype.ownerOf.mock.calls.length).toBeGreaterThan(50);
  });
});
