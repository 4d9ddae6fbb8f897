// A piece is an ordinary request: it respects Retry-After, outlives a closed connection, and is no more urgent than others.
import { describe, expect, test } from 'vitest';
import { answer, hang, reset } from '../../../scripts/lib/faults.ts';
import { MiB } from '../../../src/shared/limits.ts';
import { push, statusOf } from '../../support/http.js';
import { fileOf, hashOf, scaled, simulatePull, USUAL } from '../../support/simulated-pull.js';

const RATE = scaled(8 * MiB);
const IN_PIECES_MS = 1500;

/** On four connections, pieces take over after 0.7 s, and bring 32 MiB a second. It checks that the file arrives. */
async function pull(mebibytes, { behaviour, ...options }) {
  const bytes = fileOf(scaled(mebibytes * MiB));
  const result = await simulatePull({ bytes, behaviours: [{ rates: [RATE], ...behaviour }], streams: 4, ...options });
  expect(result.hash).toBe(hashOf(bytes));
  return result;
}

/** How often the pull has gone back to one connection, or has checked that it could. */
const asksForRest = ({ files: [{ asked, bytes }] }) =>
  asked.slice(0, -1).filter((range) => range?.endsWith(`-${bytes.length - 1}`)).length;

describe('Retry-After', () => {
  const inSeconds = { 'Retry-After': '30' };
  const asDate = { Date: 'Mon, 01 Jan 2024 00:00:00 GMT', 'Retry-After': 'Mon, 01 Jan 2024 00:00:30 GMT' };

  test.each([
    [429, inSeconds],
    [503, asDate],
  ])('after a %i with %j, no range is asked for that long', async (status, headers) => {
    const times = [];
    const gateway = (request, response, { clock }) =>
      request.headers.range ? times.push(clock.now()) && answer(status, '', headers)(request, response) : 'continue';
    const { line } = await pull(72, { gateway, behaviour: { rates: [scaled(2 * MiB)] } });
    expect(times).toHaveLength(2);
    expect(times[1] - times[0]).toBeGreaterThanOrEqual(30_000);
    expect(line.oneConnectionBecause).toBe('refused');
  });

  test('holds on the way back to one connection', async () => {
    let refusedAt;
    const gateway = (request, response, { clock }) => {
      if (refusedAt || clock.now() < IN_PIECES_MS) return 'continue';
      refusedAt = clock.now();
      return answer(429, '', { 'Retry-After': '5' })(request, response);
    };
    const { files } = await pull(64, { gateway });
    expect(files[0].askedAt.find((at) => at > refusedAt)).toBeGreaterThanOrEqual(refusedAt + 5000);
  });

  test.each([
    ['only that piece', 0],
    ['all requests for that long', 300_000],
  ])('of five minutes does not cut the pull if the gateway refuses %s', async (_, refusingMs) => {
    let endsAt;
    const gateway = (request, response, { clock }) => {
      const now = clock.now();
      if (now < IN_PIECES_MS || now >= endsAt) return 'continue';
      const seconds = endsAt ? Math.ceil((endsAt - now) / 1000) : 300;
      endsAt ??= now + refusingMs;
      return answer(429, '', { 'Retry-After': String(seconds) })(request, response);
    };
    const { line } = await pull(64, { gateway });
    expect(line.oneConnectionBecause).toBe('refused');
  });

  /** A listing is refused at `atMs`. Returns when the file was asked for after that. */
  async function askedAfterRefusedListing(mebibytes, atMs, seconds, status = 503) {
    const refusal = answer(status, '', { 'Retry-After': String(seconds) });
    const gateway = (request, response) => (request.url === '/another' ? refusal(request, response) : 'continue');
    const events = { [atMs]: ({ proxy }) => statusOf(`${proxy.registry}/another`).catch(() => {}) };
    const { files } = await pull(mebibytes, { gateway, events });
    return files[0].askedAt.filter((at) => at > atMs + 100).map((at) => at - atMs);
  }

  test.each([503, 500])(
    'holds for further pieces, and on the way back, if another request got it with a %i',
    async (status) => {
      const [first] = await askedAfterRefusedListing(96, IN_PIECES_MS, 5, status);
      expect(first).toBeGreaterThanOrEqual(5000);
    },
  );

  test('keeps a pull on one connection no longer than it says', async () => {
    const [first] = await askedAfterRefusedListing(160, 100, 9);
    expect(first).toBeGreaterThanOrEqual(9000);
    expect(first).toBeLessThan(9500);
  });

  test('holds for pieces if another request got it, and does not delay the pull', async () => {
    const gateway = (request, response) =>
      request.url === '/another' ? answer(429, '', inSeconds)(request, response) : 'continue';
    const events = { 100: ({ proxy }) => statusOf(`${proxy.registry}/another`).catch(() => {}) };
    const { line, ms } = await pull(64, { gateway, events });
    expect(line).toMatchObject({ connections: 1, oneConnectionBecause: 'refused' });
    expect(ms).toBeLessThan(8500);
  });
});

describe('a gateway that serves four connections and queues the rest', () => {
  function queueing() {
    const turns = new Map();
    const open = new Set();
    async function takeTurn(socket) {
      while (open.size >= 4) await Promise.race(open);
      if (socket.destroyed) return;
      const closed = new Promise((resolve) => socket.on('close', resolve)).then(() => open.delete(closed));
      open.add(closed);
    }
    return ({ socket }) => {
      if (!turns.has(socket)) turns.set(socket, takeTurn(socket));
      return turns.get(socket).then(() => (socket.destroyed ? 'gone' : 'continue'));
    };
  }

  test.each([
    ['a listing', ({ registry }) => statusOf(`${registry}/registry/vm`), 200],
    ['a HEAD', ({ registry }) => statusOf(`${registry}/registry/vm`, { method: 'HEAD' }), 404],
    ['a push', async ({ registry }) => (await push(registry, 100)).status, 200],
    [
      'the health check before a chunked push',
      async ({ registry }) => (await push(registry, 100, { chunked: true })).status,
      200,
    ],
  ])('keeps %s waiting only for a moment', async (_, ask, status) => {
    const queue = queueing();
    let askedAt = Infinity;
    let servedAt = Infinity;
    const gateway = async (request, response, { clock }) => {
      const isAskedMeanwhile = request.url !== '/file' && clock.now() >= IN_PIECES_MS;
      if (isAskedMeanwhile) askedAt = Math.min(askedAt, clock.now());
      const verdict = await queue(request, response);
      if (isAskedMeanwhile) servedAt = Math.min(servedAt, clock.now());
      return verdict;
    };
    let answered;
    const events = {
      [IN_PIECES_MS]: ({ proxy }) => {
        answered = ask(proxy);
      },
    };
    // The registry stores a push on the real disk, which may take longer than the rest of the simulated pull.
    const { line, proxy } = await pull(116, { gateway, events, beforeStop: () => answered });
    expect(await answered).toBe(status);
    expect(servedAt - askedAt).toBeGreaterThan(1000);
    expect(servedAt - askedAt).toBeLessThan(2000);
    expect(line.oneConnectionBecause).toBe('gave way');
    expect(proxy.logged(/outage/)).toEqual([]);
  });
});

test('pieces do not give way to a push that moves, nor to a request that was waiting before them', async () => {
  const gateway = (request) => (request.url === '/slow' ? request.resume() : 'continue');
  async function* trickle(clock) {
    for (let count = 0; count < 20; count++) yield await clock.wait(400).then(() => Buffer.from('more'));
  }
  const events = {
    100: ({ proxy }) => statusOf(`${proxy.registry}/slow`).catch(() => {}),
    700: ({ proxy, clock }) =>
      statusOf(`${proxy.registry}/slow`, { method: 'PUT', body: trickle(clock) }).catch(() => {}),
  };
  expect(asksForRest(await pull(128, { gateway, events }))).toBe(1);
});

test("a request that a gateway refuses gets one of the pull's connections", async () => {
  let servedAt;
  const gateway = (request, response, { files, clock }) => {
    if (request.url !== '/another') return 'continue';
    if (files[0].replies.size > 2) return answer(429)(request, response);
    servedAt = clock.now();
    return answer(204)(request, response);
  };
  const events = { [IN_PIECES_MS]: ({ proxy }) => statusOf(`${proxy.registry}/another`).catch(() => {}) };
  const { line } = await pull(64, { gateway, events });
  expect(servedAt).toBeLessThan(IN_PIECES_MS + 1000);
  expect(line.oneConnectionBecause).toBe('refused');
});

test.each([
  ['503', answer(503)],
  ['429', answer(429)],
  ['a reset', reset],
  ['silence', hang],
])('a gateway that gives each piece %s fails no pull, and starts no outage', async (_, refusal) => {
  const gateway = (request, response, { files }) =>
    request.headers.range && files[0].asked.length > 1 ? refusal(request, response) : 'continue';
  const { line, proxy } = await pull(64, { gateway, behaviour: { rates: [USUAL] } });
  expect(line.connections).toBeGreaterThan(1);
  expect(proxy.logged(/outage/)).toEqual([]);
});

const cutAll = ({ files }) => {
  for (const { response } of files[0].replies) response.destroy();
};

test('a break in pieces is a resume', async () => {
  const { line, proxy } = await pull(64, { events: { [IN_PIECES_MS]: cutAll } });
  expect(line).toMatchObject({ resumes: 1, oneConnectionBecause: 'broken' });
  expect(proxy.logged(/download resumed/)).toMatchObject([{ cause: expect.stringMatching(/connection/) }]);
  expect((await proxy.sidecar.metrics()).text).toContain('anka_proxy_resumes_total{listener="registry"} 1');
});

test.each([2000, 3300])('pieces that are all black-holed after %i ms are a resume too', async (atMs) => {
  const isPiece = ({ range = '' }) => !range.endsWith(`-${scaled(96 * MiB) - 1}`);
  const gateway = ({ url, headers }, _, { clock }) =>
    url === '/file' && clock.now() >= atMs && isPiece(headers) ? 'hang' : 'continue';
  const { proxy } = await pull(96, { gateway, events: { [atMs]: ({ files }) => files[0].replies.clear() } });
  expect(proxy.logged(/download resumed/)).toMatchObject([{ cause: expect.stringMatching(/sent nothing/) }]);
});

test.each([1700, 3100])('pieces that stall after %i ms are not called "no faster"', async (atMs) => {
  const { line } = await pull(96, { events: { [atMs]: ({ files }) => files[0].replies.clear() } });
  expect(line).toMatchObject({ resumes: 1, oneConnectionBecause: 'broken' });
});

test("each request of a pull in pieces has the client's If-Match, also on the way back", async () => {
  const conditions = new Set();
  const gateway = ({ url, headers }) => {
    if (url === '/file') conditions.add(headers['if-match']);
    return 'continue';
  };
  await pull(64, { gateway, client: { headers: { 'If-Match': '"v1"' } }, events: { [IN_PIECES_MS]: cutAll } });
  expect([...conditions]).toEqual(['"v1"']);
});

test('the log says how the reply can be resumed whose head the client got', async () => {
  const heads = ['HTTP/1.1 200 OK\r\nETag: W/"a"\r\nContent-Length: 999999\r\n\r\n'];
  const gateway = ({ url, socket }) => (url === '/file' && heads.length > 0 ? socket.end(heads.pop()) : 'continue');
  const { line } = await pull(64, { gateway });
  expect(line.resumableBy).toBe('range');
});

test('breaks that are far apart do not add up to a long time on one connection', async () => {
  const { files } = await pull(256, { events: { 2500: cutAll, 9000: cutAll } });
  const [, probedAt] = files[0].askedAt.filter((at) => at >= 9000);
  expect(probedAt).toBeLessThan(12_500);
});

test('a piece takes another connection if the server closes an idle one', async () => {
  const used = new Set();
  let closes = 0;
  const gateway = ({ socket }) => {
    if (used.has(socket)) return ++closes && socket.destroy();
    used.add(socket);
    return 'continue';
  };
  const { line } = await pull(64, { gateway });
  expect(closes).toBeGreaterThan(4);
  expect(line).toMatchObject({ connections: 4, resumes: 0 });
  expect(line.oneConnectionBecause).toBeUndefined();
});

test('a piece takes a new session if the server has lost the old one', async () => {
  const events = { [IN_PIECES_MS]: ({ registries }) => registries[0].auth.forgetSessions() };
  const { line, registries } = await pull(64, { events });
  expect(registries[0].auth.hands).toBe(2);
  expect(line.oneConnectionBecause).toBeUndefined();
});

test.each([
  ['all shares', 5, 0],
  ['all slots', 1, 23],
])('the log gives "no memory" if other pulls hold %s', async (_, pulls, slots) => {
  const events = {
    100: ({ proxy }) => {
      const { readAhead } = proxy.sidecar.router;
      for (let count = 0; count < pulls; count++) readAhead.join();
      for (let count = 0; count < slots; count++) readAhead.take();
    },
    1900: ({ proxy }) => {
      for (let count = 0; count < pulls; count++) proxy.sidecar.router.readAhead.leave();
    },
  };
  const { line } = await pull(64, { events, behaviour: { rates: [scaled(28 * MiB)] } });
  expect(line.oneConnectionBecause).toBe('no memory');
});
