// What goes in comes out, whatever its framing and timing.
import { once } from 'node:events';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import tls from 'node:tls';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { issueCertificate } from '../../../scripts/lib/certificates.ts';
import { KiB } from '../../../src/shared/limits.ts';
import { unpaced } from '../../../src/shared/net/sink.ts';
import { Wire } from '../../../src/shared/net/wire.ts';
import { LARGEST_TLS_WRITE } from '../../../src/shared/node-internals/parser-stream.ts';
import { connectRaw, listenRaw, noise, send, sha256 } from '../../support/http.js';
import { forwardedTo, startPair, until } from '../../support/world.js';

const nextTurn = () => new Promise((resolve) => setImmediate(resolve));

/** In pieces of these sizes, round and round, each in a turn of its own. */
function* cut(bytes, sizes) {
  for (let at = 0, turn = 0; at < bytes.length; turn++) {
    // Tiny pieces only at the start, so that a large body stays quick.
    const size = Math.max(sizes[turn % sizes.length], turn > 50 ? 30_000 : 1);
    yield bytes.subarray(at, at + size);
    at += size;
  }
}

function frame(startLine, { headers, size, chunks }, seed) {
  const body = Buffer.concat([...noise(seed, size)]);
  const lines = [
    startLine,
    ...headers.map((pair) => pair.join(': ')),
    chunks ? 'Transfer-Encoding: chunked' : `Content-Length: ${size}`,
  ];
  const parts = chunks
    ? [...[...cut(body, chunks)].flatMap((chunk) => [`${chunk.length.toString(16)}\r\n`, chunk, '\r\n']), '0\r\n\r\n']
    : [body];
  return Buffer.concat([`${lines.join('\r\n')}\r\n\r\n`, ...parts].map((part) => Buffer.from(part, 'latin1')));
}

async function dribble(socket, bytes, writes) {
  for (const piece of cut(bytes, writes)) await new Promise((resolve) => socket.write(piece, resolve)).then(nextTurn);
}

const OURS = /^(host|connection|keep-alive|authorization|content-length|transfer-encoding)$/i;

/** Takes apart a stream of replies. */
async function repliesIn(text) {
  const replies = [];
  for (let at = 0; at < text.length; ) {
    const take = (length) => {
      at += length;
      return text.slice(at - length, at);
    };
    const line = () => take(text.indexOf('\r\n', at) + 2 - at).slice(0, -2);
    const head = [];
    while (head.at(-1) !== '') head.push(line());
    const length = /^content-length: (\d+)/im.exec(head.join('\n'))?.[1];
    let body = length ? take(Number(length)) : '';
    for (let size = 1; !length && size > 0; line()) {
      size = Number.parseInt(line(), 16);
      body += take(size);
    }
    replies.push({
      head: head.filter((each) => !OURS.test(each.split(':')[0])),
      hash: await sha256([Buffer.from(body, 'latin1')]),
    });
  }
  return replies;
}

test(
  'any exchange through the proxy equals a direct one',
  async () => {
    const { registry, url } = await startPair();
    const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 40 }), fc.integer({ min: 1, max: 300 * KiB })), {
      minLength: 1,
      maxLength: 4,
    });
    const value = fc.oneof(
      fc
        .array(fc.oneof(fc.integer({ min: 0x21, max: 0x7e }), fc.integer({ min: 0x80, max: 0xff })), { minLength: 1 })
        .map((codes) => String.fromCharCode(...codes)),
      fc.constant(Buffer.from('attachment; filename="Zürich € .ank"').toString('latin1')),
    );
    const message = fc.record({
      headers: fc.array(
        fc.tuple(
          fc.constantFrom('X-One', 'x-one', 'Content-Disposition', 'Cookie', 'Set-Cookie', 'Content-Type'),
          value,
        ),
        { maxLength: 4 },
      ),
      size: fc.oneof(
        fc.nat(3),
        fc.nat(40 * KiB),
        fc.constantFrom(16 * KiB, 512 * KiB, 1024 * KiB, 1024 * KiB + 1),
        fc.nat(3000 * KiB),
      ),
      chunks: fc.option(sizes),
      writes: sizes,
    });
    const exchange = fc.record({ method: fc.constantFrom('GET', 'PUT', 'POST'), request: message, reply: message });

    let [script, received] = [[], []];
    registry.inject(/odd/, async (request, response) => {
      const index = Number(request.url.split('/').at(-1));
      const headers = request.rawHeaders.flatMap((name, at) =>
        at % 2 || OURS.test(name) ? [] : `${name}: ${request.rawHeaders[at + 1]}`,
      );
      received[index] = { method: request.method, headers, hash: await sha256(request) };
      if (!response.socket) await once(response, 'socket');
      await dribble(
        response.socket,
        frame('HTTP/1.1 200 Fine', script[index].reply, `reply ${index}`),
        script[index].reply.writes,
      );
      // Node's own head is already on the wire, as far as it knows.
      Object.assign(response, { _header: 'sent', _headerSent: true, _last: !response.shouldKeepAlive }).end();
    });

    async function converse(base, isPipelined) {
      received = [];
      const client = await connectRaw(base);
      for (const [index, { method, request }] of script.entries()) {
        const last = index === script.length - 1 ? '\r\nConnection: close' : '';
        await dribble(
          client.socket,
          frame(`${method} /odd/${index} HTTP/1.1\r\nHost: localhost${last}`, request, `request ${index}`),
          request.writes,
        );
        if (!isPipelined)
          await until(() => client.text.split('HTTP/1.1 200 Fine').length > index + 1 || client.socket.destroyed);
      }
      await client.closed;
      return { replies: await repliesIn(client.text), received };
    }
    const holds = fc.asyncProperty(
      fc.array(exchange, { minLength: 1, maxLength: 4 }),
      fc.boolean(),
      async (exchanges, isPipelined) => {
        script = exchanges;
        const direct = await converse(registry.url, false);
        expect(direct.replies).toHaveLength(script.length);
        expect(await converse(url, isPipelined)).toEqual(direct);
      },
    );
    await fc.assert(holds, {
      seed: Number(process.env.SEED ?? 13),
      numRuns: Number(process.env.RUNS ?? 25),
      endOnFailure: true,
    });
  },
  Number(process.env.RUNS ?? 60) * 1000,
);

describe('our own error', () => {
  test('never lands inside a body: the connection is cut', async () => {
    const { registry, proxy, url } = await startPair();
    registry.inject(/odd/, (_, response) => response.writeHead(200, { 'Content-Length': 300 }).write('start'));
    const client = await connectRaw(url);
    client.socket.write('GET /odd HTTP/1.1\r\nHost: localhost\r\n\r\nNONSENSE\r\n\r\n');
    await until(() => client.text.endsWith('start'));
    await proxy.sidecar.stop();
    await client.closed;
    expect(client.text).toMatch(/\r\n\r\nstart$/);
  });

  test('is not taken for the answer to an earlier request', async () => {
    const { url } = await startPair();
    const client = await connectRaw(url);
    client.socket.write('GET /registry/vm HTTP/1.1\r\nHost: localhost\r\n\r\nNONSENSE\r\n\r\n');
    await client.closed;
    expect(client.text.match(/HTTP\/1.1 \d+/g)).toEqual(['HTTP/1.1 200', 'HTTP/1.1 400']);
  });

  test('resets an HTTP/1.0 client, to which a close would mean that the body is whole', async () => {
    const { registry, url } = await startPair();
    registry.inject(/odd/, (_, response) => response.write('half'));
    const client = await connectRaw(url);
    client.socket.write('POST /odd HTTP/1.0\r\nContent-Length: 0\r\n\r\n');
    await until(() => client.text.endsWith('half'));
    forwardedTo(registry)[0].socket.destroy();
    expect(await client.closed).toBe(true);
  });
});

test('what a server sends past its stated length reaches neither this client nor the next', async () => {
  const { registry, url } = await startPair();
  const size = 100 * KiB;
  registry.inject(/odd/, async ({ socket }) => {
    await dribble(socket, Buffer.from(`HTTP/1.1 200 OK\r\nContent-Length: ${size}\r\n\r\n${'x'.repeat(size - 1)}`), [
      KiB,
    ]);
    socket.write('xHTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nforged');
  });
  const client = await connectRaw(url);
  client.socket.write('GET /odd HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n');
  await client.closed;
  expect(client.text.split('\r\n\r\n').slice(1)).toEqual(['x'.repeat(size)]);
  expect((await send(`${url}/registry/vm`)).json.status).toBe('OK');
});

describe('a wire', () => {
  async function setUp(hasOwnBuffers = true) {
    let peer;
    const port = await listenRaw((accepted) => {
      peer = accepted;
    });
    const dial = (onread) => net.connect({ port, host: '127.0.0.1', onread });
    const wire = new Wire(hasOwnBuffers ? dial : dial());
    onTestFinished(() => wire.socket.destroy());
    await until(() => peer);
    return { peer, wire };
  }

  test.each([
    ['its own buffers', true],
    ["Node's buffers", false],
  ])('reads into %s', async (_, hasOwnBuffers) => {
    const { peer, wire } = await setUp(hasOwnBuffers);
    const bytes = Buffer.concat([...noise('wire', 900 * KiB)]);
    peer.end(bytes);
    expect((await buffer(copies(wire.newParserStream()))).equals(bytes)).toBe(true);
  });

  async function* copies(stream) {
    for await (const chunk of stream) yield Buffer.from(chunk);
  }

  /** A message as `node:http` gives it, with `held` bytes that it has not passed on. */
  async function receive({ held = 0, unparsed = '' }) {
    const { peer, wire } = await setUp();
    const stream = wire.newParserStream().on('data', () => {});
    const message = { headers: { 'content-length': '100' }, readableLength: held, on() {} };
    const [direct, write] = [[], peer.write.bind(peer)];
    wire.hold(message);
    wire.receive(
      message,
      unpaced((chunk) => direct.push(String(chunk))),
    );
    if (unparsed) stream.pause().push(unparsed);
    write('later');
    await until(() => wire.socket.bytesRead === 5);
    return { direct, write };
  }

  test('bypasses the parser for the rest of a stated length, and no further', async () => {
    const { direct, write } = await receive({});
    write('x'.repeat(200));
    await expect.poll(() => direct.join('')).toBe(`later${'x'.repeat(95)}`);
  });

  test.each([{ held: 1 }, { unparsed: 'earlier' }])('does not overtake earlier bytes: %j', async (state) => {
    expect((await receive(state)).direct).toEqual([]);
  });

  async function setUpTls() {
    const { cert, key } = issueCertificate(['127.0.0.1']);
    const server = tls.createServer({ cert, key }).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const wire = new Wire((onread) =>
      tls.connect({ host: '127.0.0.1', port: server.address().port, ca: cert, onread }),
    );
    const { socket } = wire;
    onTestFinished(() => socket.destroy() && server.close());
    const [[peer]] = await Promise.all([once(server, 'secureConnection'), once(socket, 'secureConnect')]);
    return { peer, wire };
  }

  test('gives TLS large writes in small parts, in order', async () => {
    const { peer, wire } = await setUpTls();
    const { socket } = wire;
    const [queued, uncork] = [[], socket.uncork.bind(socket)];
    socket.uncork = () => {
      queued.push(socket.writableLength);
      uncork();
    };
    const bodies = [1024 * KiB + 1, 3, LARGEST_TLS_WRITE, 0, 300 * KiB].map((size) =>
      Buffer.concat([...noise(`part ${size}`, size)]),
    );
    const chunks = bodies.flatMap((body) => [body, '\xfc']);
    const stream = wire.newParserStream();
    for (const chunk of chunks) stream.write(chunk);
    stream.end();
    expect(await sha256(peer)).toBe(await sha256(chunks.map((chunk) => Buffer.from(chunk, 'latin1'))));
    expect(Math.max(...queued)).toBe(LARGEST_TLS_WRITE);
  });

  test('reads on when TLS has ended a body after being told to stop', async () => {
    const { peer, wire } = await setUpTls();
    const message = { headers: { 'content-length': String(20 * KiB) }, readableLength: 0, on() {} };
    const sink = { readSize: 16 * KiB, whenReady() {}, put: () => Object.assign(sink, { isBackedUp: true }) };
    wire.hold(message);
    // Two records in one packet, of which the first fills the sink.
    peer.write(Buffer.alloc(20 * KiB));
    await new Promise((resolve) => wire.receive(message, sink, resolve));
    const next = once(wire.newParserStream(), 'data');
    peer.write('the next reply');
    expect(String(await next)).toBe('the next reply');
  }, 5000);
});
