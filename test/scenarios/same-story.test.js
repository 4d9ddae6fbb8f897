// Client and upstream agree on what has happened, wherever a request breaks.
import { once } from 'node:events';
import http from 'node:http';
import { buffer } from 'node:stream/consumers';
import fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { KiB, MiB } from '../../src/shared/limits.ts';
import { connectRaw, gate, LAYERS, noise, open, push, send, sha256, statusOf } from '../support/http.js';
import { forwardedTo, plateau, startController, startPair, startTwo, until } from '../support/world.js';

const bytesOf = (seed, size) => Buffer.concat([...noise(seed, size)]);

const PHASES = [
  'none',
  'on arrival',
  'in the upload',
  'before the head',
  'in the head',
  'after the head',
  'in the body',
  'early success',
];

/** Answers with the version of the file that it is told, and breaks at `phase`. Resolves with the upload, if that was whole. */
async function serveBroken(request, { phase, isReset, version }, size) {
  const { socket } = request;
  const close = (text = '') => void socket.write(text, () => (isReset ? socket.resetAndDestroy() : socket.destroy()));
  const head = `HTTP/1.1 206 Partial\r\nETag: "${version}"\r\nConnection: close\r\nContent-Range: bytes 0-${size - 1}/${size + 1}\r\nContent-Length: ${size}\r\n\r\n`;
  const whole = Buffer.concat([Buffer.from(head), bytesOf(version, size)]);
  if (phase === 'on arrival') return close();
  if (phase === 'in the upload') return Promise.race([once(request, 'data'), once(request, 'end')]).then(() => close());
  if (phase === 'early success') socket.write(whole);
  const upload = await buffer(request).catch(() => undefined);
  const sent = {
    'before the head': 0,
    'in the head': 20,
    'after the head': head.length,
    'in the body': head.length + (size >> 1),
  };
  if (phase in sent) close(whole.subarray(0, sent[phase]));
  else socket.end(phase === 'none' ? whole : '');
  return upload;
}

test('with a break at any phase, over connections that are kept alive', async () => {
  const controller = await startController();
  const { registry, proxy } = await startPair({
    ANKA_PROXY_CONTROLLER_URL: controller.url,
    ANKA_PROXY_OUTAGE_GRACE: '5s',
  });
  const agent = new http.Agent({ keepAlive: true, maxSockets: 1 });
  onTestFinished(() => agent.destroy());
  let current;
  let uploads = [];
  for (const server of [registry, controller]) {
    server.inject(/odd/, (request) => {
      uploads.push(
        serveBroken(request, current.breaks[uploads.length] ?? { phase: 'none', version: 'a' }, current.size).catch(
          () => {},
        ),
      );
    });
  }
  const oneBreak = fc.record({
    phase: fc.constantFrom(...PHASES),
    isReset: fc.boolean(),
    version: fc.constantFrom('a', 'b'),
  });
  const upload = bytesOf('upload', 12 * MiB);
  const exchanges = fc.record({
    kind: fc.constantFrom('poll', 'read', 'write'),
    size: fc.constantFrom(2, 900, 200 * KiB),
    uploadSize: fc.constantFrom(10, upload.length),
    breaks: fc.array(oneBreak, { minLength: 1, maxLength: 2 }),
  });
  const holds = fc.asyncProperty(exchanges, async (exchange) => {
    [current, uploads] = [exchange, []];
    const { kind, size, uploadSize } = exchange;
    const base = kind === 'poll' ? `${proxy.queue}/queue` : proxy.registry;
    const body = kind === 'write' ? upload.subarray(0, uploadSize) : undefined;
    await send(`${base}/warm`, { agent });
    // curl and Go send a request again if a connection that they have used before gives them nothing, so this must not throw.
    const request = http.request(`${base}/odd`, { agent, method: body ? 'PUT' : 'GET' });
    // A piped body would wait for a `drain` that Node 26 does not send after an early answer, and so keep the connection.
    const [reply] = await once(request.on('error', () => {}).end(body), 'response');
    const received = await buffer(reply).catch(() => undefined);
    const taken = await Promise.all(uploads);

    if (kind !== 'read') expect(taken).toHaveLength(1);
    if (reply.statusCode !== 206 || !received) return;
    expect(received.equals(bytesOf(JSON.parse(reply.headers.etag), size))).toBe(true);
    if (body) expect(taken[0]?.equals(body)).toBe(true);
  });
  await fc.assert(holds, { seed: 18, numRuns: 3 * Number(process.env.RUNS ?? 25), endOnFailure: true });
});

test('a reply with no length that is reset while the client is slow does not end cleanly', async () => {
  const { registry, proxy, url } = await startPair();
  registry.inject(/odd/, ({ socket }) =>
    socket.write(Buffer.concat([Buffer.from('HTTP/1.1 200 OK\r\n\r\n'), Buffer.alloc(48 * MiB)])),
  );
  const reply = await open(`${url}/odd`, { method: 'POST' });
  await plateau(() => proxy.sidecar.health().transfers[0].bytes);
  forwardedTo(registry)[0].socket.resetAndDestroy();
  await expect(sha256(reply)).rejects.toThrow(/aborted/);
});

test.each([true, false])(
  'a push that waits out an outage is sent only if its client is still there (%s)',
  async (stays) => {
    const { registry, proxy, url } = await startPair({ ANKA_PROXY_OUTAGE_GRACE: '30s' });
    await registry.stop();
    const client = await connectRaw(url);
    const head = `PUT ${LAYERS}/x HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${2.125 * MiB}\r\n\r\n`;
    await new Promise((resolve) => client.socket.write(head + 'x'.repeat(2.125 * MiB), resolve));
    await until(() => proxy.sidecar.health().transfers[0]?.waitingFor);
    if (!stays) client.socket.destroy();
    await registry.start();
    await until(() => proxy.sidecar.health().activeTransfers === 0);
    expect(forwardedTo(registry)).toHaveLength(stays ? 1 : 0);
    expect(registry.layers.byName.size).toBe(stays ? 1 : 0);
    if (stays) await expect.poll(() => client.text).toMatch(/^HTTP\/1.1 100 Continue\r\n\r\nHTTP\/1.1 200/);
  },
);

test('a push is not a success if the upstream answers 200 and then closes', async () => {
  const { registry, url } = await startPair();
  registry.inject(/^PUT/, ({ socket }) =>
    socket.write('HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n', () => socket.destroy()),
  );
  expect((await push(url, 48 * MiB)).status).toBe(502);
});

test("a push's HEADs and writes reach one upstream", async () => {
  const { first, url, counts, bothReady } = await startTwo();
  await first.stop();
  expect(await statusOf(`${url}${LAYERS}/x`, { method: 'HEAD' })).toBe(404);
  await first.start();
  await bothReady();
  await statusOf(`${url}${LAYERS}/y`, { method: 'HEAD' });
  expect((await push(url, 100)).status).toBe(200);
  expect(counts()).toEqual([0, 3]);
});

test.each(['Transfer-Encoding: identity\r\n\r\n', 'Transfer-Encoding: chunked\r\n\r\nnonsense\r\n'])(
  'a request that gets 400 is not forwarded (%j)',
  async (rest) => {
    const { registry, url } = await startPair();
    const client = await connectRaw(url, { allowHalfOpen: true });
    client.socket.write(`DELETE /registry/vm HTTP/1.1\r\nHost: localhost\r\n${rest}`);
    await until(() => client.text.startsWith('HTTP/1.1 400'));
    await statusOf(`${url}/registry/vm`);
    expect(forwardedTo(registry).map(({ method }) => method)).toEqual(['GET']);
  },
);

const ONE_CONNECTION = { connectionsPerListener: 1, connectionShares: { registry: 0, queue: 1, ops: 1 } };

test.each(['Expect: 100-continue', 'Connection: close', 'Connection: keep-alive'])(
  'a connection is closed after an early 403, its body and a stray line (%s)',
  async (header) => {
    const { url } = await startPair({ ANKA_PROXY_REGISTRY_ACCESS: 'pull' }, { limits: ONE_CONNECTION });
    const client = await connectRaw(url, { allowHalfOpen: true });
    client.socket.write(`PUT /odd HTTP/1.1\r\nHost: localhost\r\n${header}\r\nContent-Length: ${MiB}\r\n\r\n`);
    await until(() => client.text.includes('403'));
    client.socket.end(`${'x'.repeat(MiB)}\r\n`);
    await expect.poll(() => statusOf(`${url}/registry/vm`, { agent: false }), { timeout: 5000 }).toBe(200);
  },
);

test('pipelined requests reach the upstream one at a time', async () => {
  const { registry, url } = await startPair();
  const { fault, held, release } = gate();
  registry.inject(/first/, fault);
  const client = await connectRaw(url);
  const request = (line) => `${line} HTTP/1.1\r\nHost: localhost\r\n\r\n`;
  client.socket.write(['DELETE /first', 'GET /second'].map(request).join(''));
  await until(() => held.length === 1);
  await statusOf(`${url}/other`);
  release();
  await until(() => client.text.split('HTTP/1.1 404').length === 3);
  expect(forwardedTo(registry).map(({ url }) => url)).toEqual(['/first', '/other', '/second']);
});
