import { once } from 'node:events';
import http from 'node:http';
import { networkInterfaces } from 'node:os';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setInterval } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { answer, cutAfter, hang, reset, stallAfter } from '../../../scripts/lib/faults.ts';
import { Upload } from '../../../src/daemon/bodies/upload.ts';
import { MiB } from '../../../src/shared/limits.ts';
import {
  connectRaw,
  gate,
  inFits,
  LAYERS,
  noise,
  open,
  push,
  raw,
  seedLayer,
  send,
  sha256,
  statusOf,
} from '../../support/http.js';
import { forwardedTo, ID, plateau, startPair, startProxy, startRegistry, until } from '../../support/world.js';

const echo = async (request, response) => response.end(await buffer(request));

describe('transparency', () => {
  test('method, raw target, headers and body reach the registry unchanged', async () => {
    const { registry, url } = await startPair();
    registry.inject(/odd/, echo);
    const { socket, closed } = await connectRaw(url);
    socket.write(
      'PATCH /odd/a%2Fb%20c?x=%zz&y=../{} HTTP/1.1\r\nHost: localhost\r\nX-Two: 1\r\nx-TWO: 2\r\nContent-Length: 2\r\nConnection: close\r\n\r\nhi',
    );
    await closed;
    expect(forwardedTo(registry)).toMatchObject([
      {
        method: 'PATCH',
        url: '/odd/a%2Fb%20c?x=%zz&y=../{}',
        rawHeaders: [
          'Host',
          new URL(registry.url).host,
          'X-Two',
          '1',
          'x-TWO',
          '2',
          'Content-Length',
          '2',
          'Authorization',
          expect.stringMatching(/^Bearer /),
          'Connection',
          'keep-alive',
        ],
      },
    ]);
  });

  test('status, headers, compressed bytes and trailers reach the client unchanged', async () => {
    const { registry, url } = await startPair();
    const packed = gzipSync('hello');
    registry.inject(/odd/, (_, response) => {
      response.sendDate = false;
      response.writeHead(418, 'Short', [
        'Set-Cookie',
        'a',
        'set-cookie',
        'b',
        'Content-Encoding',
        'gzip',
        'Connection',
        'x-hop',
        'X-Hop',
        '1',
      ]);
      response.addTrailers({ Digest: 'abc' });
      response.end(packed);
    });
    const { reply, bytes, headers } = await send(`${url}/odd`);
    expect(reply.statusCode).toBe(418);
    expect(reply.statusMessage).toBe('Short');
    expect(bytes).toEqual(packed);
    expect(reply.rawTrailers).toEqual(['Digest', 'abc']);
    expect(reply.rawHeaders.slice(0, 6)).toEqual(['Set-Cookie', 'a', 'set-cookie', 'b', 'Content-Encoding', 'gzip']);
    expect(headers['x-hop']).toBe(undefined);
    expect(headers.date).toBe(undefined);
  });

  test.each(['DELETE', 'GET', 'POST'])('%s carries a fixed or a chunked body', async (method) => {
    const { registry, url } = await startPair();
    registry.inject(/odd/, echo);
    const chunked = { headers: { 'Transfer-Encoding': 'chunked' }, body: [Buffer.from('a'), Buffer.from('b')] };
    expect((await send(`${url}/odd`, { method, body: 'ab' })).text).toBe('ab');
    expect((await send(`${url}/odd`, { method, ...chunked })).text).toBe('ab');
  });

  test('HEAD and Range work on a large file', async () => {
    const { registry, url } = await startPair();
    const { path } = await seedLayer(registry, 9 * MiB);
    expect(await send(url + path, { method: 'HEAD' })).toMatchObject({
      status: 200,
      text: '',
      headers: { 'content-length': `${9 * MiB}` },
    });
    const part = await send(url + path, { headers: { Range: 'bytes=10-19' } });
    expect(part.status).toBe(206);
    expect(part.bytes).toEqual([...noise('layer', 20)][0].subarray(10));
  });

  test('a head, and each piece of a slow body, is passed on at once in both directions', async () => {
    const { registry, url } = await startPair();
    registry.inject(/odd/, (request, response) => response.flushHeaders() ?? request.pipe(response));
    const request = http.request(`${url}/odd`, { method: 'POST' });
    request.flushHeaders();
    const [reply] = await once(request, 'response');
    request.write('ping');
    expect(String(await once(reply, 'data'))).toBe('ping');
    await once(request.end(), 'close');
  });

  test('a path prefix is added, and taken off redirects that point at the registry', async () => {
    const registry = await startRegistry();
    registry.inject(/ \/anka\/to\?/, (request, response) =>
      response.writeHead(302, { Location: request.url.split(/\?(.*)/)[1] }).end(),
    );
    registry.inject(
      / \/anka\//,
      (request) => Object.assign(request, { url: request.url.slice('/anka'.length) }) && 'continue',
    );
    const proxy = await startProxy({ ANKA_PROXY_REGISTRY_URL: `${registry.url}/anka/` });
    const redirect = async (to) => (await send(`${proxy.registry}/to?${to}`)).headers.location;
    expect(await redirect(`${registry.url}/anka/a%2Fb?c=1`)).toBe(`${proxy.registry}/a%2Fb?c=1`);
    expect(await redirect('/anka/a')).toBe('/a');
    for (const elsewhere of [
      'https://bucket.example/anka/a',
      `${registry.url}/ankara`,
      `${registry.url}@x.example/anka/a`,
      'a/b',
    ]) {
      expect(await redirect(elsewhere)).toBe(elsewhere);
    }
    expect(forwardedTo(registry)).toHaveLength(6);
  });
});

describe('our credential', () => {
  test("stays off a request that brings its own, whose 401 is the client's", async () => {
    const { registry, url } = await startPair();
    expect(await statusOf(`${url}/registry/vm`, { headers: { Authorization: 'Bearer mine' } })).toBe(401);
    expect(forwardedTo(registry).map(({ headers }) => headers.authorization)).toEqual(['Bearer mine']);
    expect(registry.auth.hands).toBe(1);
  });

  test("stays off a client's own handshake, even with pull access", async () => {
    const { registry, url } = await startPair({ ANKA_PROXY_REGISTRY_ACCESS: 'pull' });
    expect(
      await statusOf(`${url}/tap/v1/shake`, { method: 'POST', body: JSON.stringify({ id: ID, secret: 'x' }) }),
    ).toBe(401);
    expect(forwardedTo(registry).map(({ headers }) => headers.authorization)).toEqual([undefined]);
  });
});

describe('connections', () => {
  test('are kept alive on both sides', async () => {
    const { registry, url } = await startPair({}, { limits: { writeReuseMs: 1000 } });
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
    onTestFinished(() => agent.destroy());
    const replies = [
      await send(`${url}/registry/vm`, { agent }),
      await push(url, 100, { agent }),
      await send(`${url}/registry/vm`, { agent }),
    ];
    expect(replies.map(({ reply }) => reply.req.reusedSocket)).toEqual([false, true, true]);
    expect(new Set(forwardedTo(registry).map(({ socket }) => socket)).size).toBe(1);
  });

  const hasIPv6 = Object.values(networkInterfaces()).some((list) => list.some(({ address }) => address === '::1'));

  test(`answer on ${hasIPv6 ? '::1 too' : '127.0.0.1, though there is no ::1'}`, async () => {
    const { url } = await startPair();
    expect(await statusOf(`http://${hasIPv6 ? '[::1]' : '127.0.0.1'}:${new URL(url).port}/registry/vm`)).toBe(200);
  });

  test('a keep-alive connection that closes as it is reused fails no GET, and repeats no POST', async () => {
    const { registry, url } = await startPair();
    registry.inject(/^GET \/registry\/vm/, reset, 1);
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
    registry.inject(/^POST \/odd/, reset);
    expect(await statusOf(`${url}/odd`, { method: 'POST', body: 'x' })).toBe(502);
    expect(forwardedTo(registry).map(({ method }) => method)).toEqual(['GET', 'GET', 'POST']);
  });

  test('a GET that the registry always drops ends in a 502', async () => {
    const { registry, url } = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '200ms' });
    registry.inject(/odd/, reset);
    expect(await send(`${url}/odd`)).toMatchObject({ status: 502, text: expect.stringContaining('broke') });
  });
});

describe('Expect: 100-continue', () => {
  const HEAD = `PUT ${LAYERS}/x HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n`;

  test('is answered once, also across a renewal', async () => {
    const { registry, url } = await startPair();
    registry.inject(/^PUT/, (_, response) => response.writeContinue() ?? 'continue');
    registry.auth.forgetSessions();
    const client = await connectRaw(url);
    client.socket.write(HEAD);
    await until(() => client.text.includes('100 Continue'));
    client.socket.write('hi');
    await until(() => client.text.includes('"size":2'));
    expect(client.text.match(/HTTP\/1.1 \d+/g)).toEqual(['HTTP/1.1 100', 'HTTP/1.1 200']);
  });

  test('is not answered when the registry refuses', async () => {
    const { registry, url } = await startPair();
    registry.inject(/^PUT/, answer(403));
    const client = await connectRaw(url);
    client.socket.write(HEAD);
    await expect.poll(() => client.text).toMatch(/^HTTP\/1.1 403/);
  });
});

describe('an early answer to a large upload', () => {
  const cases = [401, 403, 413].flatMap((status) => ['keep-alive', 'close'].map((connection) => [status, connection]));

  test.each(cases)(
    'reaches the client as %i though the registry hangs up (Connection: %s)',
    async (status, Connection) => {
      const { registry, url } = await startPair();
      registry.inject(/^PUT/, async (request, response) => {
        await until(() => request.resume().socket.bytesRead > 2 * MiB);
        request.pause();
        response.writeHead(status, { 'Content-Length': 2 }).end('no', () => request.socket.destroy());
      });
      const upload = { method: 'PUT', headers: { 'Content-Length': 4096 * MiB, Connection } };
      for (let round = 0; round < 3; round++) {
        const reply = await open(`${url}${LAYERS}/big`, { ...upload, body: noise('big', 4096 * MiB) });
        expect(reply.statusCode).toEqual(status);
        expect(String(await once(reply, 'data'))).toBe('no');
        reply.destroy();
      }
    },
  );
});

describe('backpressure', () => {
  test.each([true, false])('a client that does not read holds the registry up (fixed length: %s)', async (fixed) => {
    const { registry, url } = await startPair();
    registry.inject(/odd/, (_, response) =>
      Readable.from(noise('x', 1024 * MiB)).pipe(
        response.writeHead(200, fixed ? { 'Content-Length': 1024 * MiB } : {}),
      ),
    );
    const reply = await open(`${url}/odd`);
    expect(await plateau(() => forwardedTo(registry)[0].socket.bytesWritten)).toBeLessThan(100 * MiB);
    reply.destroy();
  });

  test.each([true, false])('a push arrives whole at a registry that reads in fits (chunked: %s)', async (chunked) => {
    const { registry, proxy, url } = await startPair();
    registry.inject(/^PUT/, async (request, response) => {
      response.end(await sha256(inFits(request, () => proxy.sidecar.health().transfers[0].bytes)));
    });
    expect((await push(url, 24 * MiB, { chunked })).text).toBe(await sha256(noise('push', 24 * MiB)));
  });

  test('a registry that does not read holds the client up', async () => {
    const { registry, proxy, url } = await startPair();
    registry.inject(/^PUT/, hang);
    open(`${url}/odd`, { method: 'PUT', body: noise('x', 1024 * MiB) }).catch(() => {});
    expect(await plateau(() => proxy.sidecar.health().transfers[0]?.bytes)).toBeLessThan(100 * MiB);
  });
});

describe('when one side goes away', () => {
  test.each([MiB, 16 * MiB])('a client that leaves a pull of %i bytes releases the registry', async (size) => {
    const { registry, proxy, url } = await startPair();
    const { path } = await seedLayer(registry, size);
    registry.inject(/layers/, stallAfter(size / 2));
    (await open(url + path)).destroy();
    await expect.poll(() => forwardedTo(registry).map(({ socket }) => socket.destroyed)).toEqual([true]);
    await expect.poll(() => proxy.logged(/^request$/)).toMatchObject([{ outcome: 'aborted' }]);
  });

  test('half a chunked push does not look whole to the registry', async () => {
    const { registry, url } = await startPair();
    const { socket } = await connectRaw(url);
    socket.write(`PUT ${LAYERS}/half HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n`);
    await until(() => forwardedTo(registry).length > 0);
    socket.end();
    await until(() => forwardedTo(registry)[0].socket.destroyed);
    expect(registry.layers.byName.size).toBe(0);
  });

  test('a registry that dies during a push gives a 502, and the push is not repeated', async () => {
    const { registry, url } = await startPair();
    registry.inject(/^PUT/, (request) => request.once('data', () => request.socket.destroy()));
    expect((await push(url, 8 * MiB)).status).toBe(502);
    expect(forwardedTo(registry)).toHaveLength(1);
  });

  test('half a chunked reply does not look whole to the client', async () => {
    const { registry, url } = await startPair();
    registry.inject(/odd/, cutAfter(5));
    registry.inject(/odd/, (_, response) => response.write(Buffer.alloc(10)));
    await expect(send(`${url}/odd`)).rejects.toThrow(/aborted|socket hang up/);
  });

  test('nor does a reply without a length that ends in a reset', async () => {
    const { registry, url } = await startPair();
    registry.inject(/odd/, ({ socket }) => socket.write('HTTP/1.1 200 OK\r\n\r\nhalf'));
    const reply = await open(`${url}/odd`, { method: 'POST' });
    forwardedTo(registry)[0].socket.resetAndDestroy();
    await expect(sha256(reply)).rejects.toThrow(/aborted/);
  });

  test('pipelined requests are released too', async () => {
    const { registry, proxy, url } = await startPair();
    registry.inject(/odd/, hang);
    const { socket } = await connectRaw(url);
    socket.write('GET /odd HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(3));
    await until(() => forwardedTo(registry).length === 1);
    socket.destroy();
    await expect.poll(() => proxy.sidecar.health().activeTransfers).toBe(0);
  });
});

describe('time', () => {
  test('silence for the idle timeout gives a 504', async () => {
    const { registry, url } = await startPair({ ANKA_PROXY_IDLE_TIMEOUT: '200ms' });
    registry.inject(/odd/, hang);
    expect(await send(`${url}/odd`)).toMatchObject({
      status: 504,
      text: expect.stringContaining('ANKA_PROXY_IDLE_TIMEOUT'),
    });
  });

  test('a push that keeps moving outlasts the idle and header timeouts', async () => {
    const { url } = await startPair({ ANKA_PROXY_IDLE_TIMEOUT: '1s' }, { limits: { headerMs: 300 } });
    async function* trickle() {
      let left = 30;
      for await (const _ of setInterval(50)) {
        if (left-- === 0) return;
        yield Buffer.from('x');
      }
    }
    expect((await send(`${url}${LAYERS}/slow`, { method: 'PUT', body: trickle() })).json.body.size).toBe(30);
  });

  test.each([
    ['GET', true],
    ['PUT', false],
  ])('a slow answer to %s is waited for, past the stall timeout and the session', async (method, isSentAgain) => {
    const { registry, url } = await startPair({
      ANKA_PROXY_STALL_TIMEOUT: '100ms',
      ANKA_API_KEYS_SESSION_TTL: '400ms',
    });
    const { fault, release } = gate();
    registry.inject(/odd/, async (request, response) => (await fault(request)) && response.end('done'));
    const reply = send(`${url}/odd`, { method, body: 'x' });
    await until(() => registry.auth.shakes > 5);
    release();
    expect((await reply).text).toBe('done');
    expect(forwardedTo(registry).length > 1).toBe(isSentAgain);
  });

  test('a GET that is stuck at a live registry is sent afresh', async () => {
    const { registry, url } = await startPair({ ANKA_PROXY_STALL_TIMEOUT: '100ms' });
    registry.inject(/vm/, hang, 1);
    expect(await statusOf(`${url}/registry/vm`)).toBe(200);
  });

  test('what is not HTTP gets a 400 in the envelope', async () => {
    const { url } = await startPair();
    expect(await raw(url, 'NONSENSE')).toMatchObject({
      status: 400,
      text: expect.stringContaining('{"status":"FAIL"'),
    });
  });
});

test.each([
  ['our credential', () => ''],
  ['its own', ({ auth }) => `Authorization: Basic ${btoa(`root:${auth.rootToken}`)}\r\n`],
])('a push with %s gets four interim replies at most, however often it is tried', async (_, credentialFor) => {
  const { registry, proxy, url } = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '1m' });
  const size = 4 * MiB;
  // Each try that gets a connection asks once, so this stands for six tries.
  const { isAbandoned } = Upload.prototype;
  const asking = vi.spyOn(Upload.prototype, 'isAbandoned').mockImplementation(async function () {
    for (let tries = 1; tries < 6; tries++) await isAbandoned.call(this);
    return isAbandoned.call(this);
  });
  onTestFinished(() => asking.mockRestore());
  await registry.stop();
  const client = await connectRaw(url);
  const head = `PUT ${LAYERS}/waiting HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${size}\r\n${credentialFor(registry)}\r\n`;
  client.socket.write(head);
  client.socket.write(Buffer.alloc(size));
  await until(() => proxy.sidecar.health().transfers[0]?.seconds > 1);
  await registry.start();
  await until(() => client.text.includes('200 OK'));
  expect(client.text.split('100 Continue').length - 1).toBe(4);
});
