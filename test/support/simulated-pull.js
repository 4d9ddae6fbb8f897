// One pull through the real proxy, over real sockets, from a registry whose speed is set by a fake clock. So its
// duration does not depend on how busy this machine is. Every size is a 256th of the real one, and times are as they are.
import { createHash } from 'node:crypto';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { FakeClock } from '../../scripts/lib/fake-clock.ts';
import { LIMITS } from '../../src/limits.ts';
import { noise, open } from './http.js';
import { startProxy, startRegistry, until } from './world.js';

const SCALE = 256;
const TICK_MS = 50;
const LONGEST_MS = 600_000;

/** A size or a rate, at this scale. */
export const scaled = (bytes) => Math.ceil(bytes / SCALE);

const SCALED_LIMITS = Object.fromEntries(
  ['parallelFromBytes', 'pieceBytes', 'readAheadBytes', 'costlyRereadBytes', 'slowestBytesPerSecond'].map((name) => [
    name,
    scaled(LIMITS[name]),
  ]),
);

export const fileOf = (size, seed = 'file') => Buffer.concat([...noise(seed, size)]);
export const hashOf = (bytes) => createHash('sha256').update(bytes).digest('hex');

const nextTurn = () => new Promise((resolve) => setImmediate(resolve));

/** Watches the connections that this process makes to itself. */
class Connections {
  #dialled = [];
  #accepted = new Map();
  #onDial = ({ socket }) => this.#dialled.push(socket);
  #onAccept = ({ socket }) => this.#accepted.set(`${socket.remotePort} ${socket.localPort}`, socket);

  constructor() {
    subscribe('net.client.socket', this.#onDial);
    subscribe('net.server.socket', this.#onAccept);
  }

  /** Resolves when all that was sent to a reading client has arrived. The kernel may hold small packets back for a while. */
  async settle() {
    for (let turn = 0; turn < 4; turn++) await nextTurn();
    this.#dialled = this.#dialled.filter((socket) => !socket.destroyed);
    while (this.#dialled.some((socket) => this.#isBehind(socket))) await nextTurn();
  }

  close() {
    unsubscribe('net.client.socket', this.#onDial);
    unsubscribe('net.server.socket', this.#onAccept);
  }

  #isBehind(socket) {
    const peer = this.#accepted.get(`${socket.localPort} ${socket.remotePort}`);
    if (!peer || peer.destroyed || socket.destroyed || socket.isPaused()) return false;
    return socket.bytesRead < peer.bytesWritten - peer.writableLength;
  }
}

/** Serves one file at /file. Rates are in bytes a second. */
class PacedFile {
  /** The replies that are being sent. */
  replies = new Set();
  /** The Range header of each request, if it had one. */
  asked = [];
  #rateOf = new Map();
  #refusesNext = false;

  constructor(registry, clock, bytes, behaviour) {
    Object.assign(this, { registry, clock, bytes, behaviour });
    registry.inject(/^GET \/file/, (request, response) => this.#answer(request, response));
  }

  refuseNext() {
    this.#refusesNext = true;
  }

  /** The connections that are open now keep this share of their rate, as they might after lost packets. */
  wearOut(share) {
    for (const [socket, rate] of this.#rateOf) this.#rateOf.set(socket, share * rate);
  }

  /** Sends what each reply may send in one tick. They share the link equally. */
  tick() {
    const { linkRate = Infinity } = this.behaviour;
    const ready = [...this.replies].filter(({ startAt }) => startAt <= this.clock.now());
    let linkLeft = linkRate;
    for (const [index, reply] of ready.sort((a, b) => a.rate - b.rate).entries()) {
      const rate = Math.min(reply.rate, linkLeft / (ready.length - index));
      linkLeft -= rate;
      const from = Math.floor(reply.at);
      reply.at = Math.min(reply.at + (rate * TICK_MS) / 1000, reply.end);
      reply.response.write(this.bytes.subarray(from, Math.floor(reply.at)));
      if (reply.at < reply.end) continue;
      reply.response.end();
      this.replies.delete(reply);
    }
  }

  #answer(request, response) {
    const { rates, mostConnections = Infinity, refusal = 503, rangeDelayMs = 0, validator = 'strong' } = this.behaviour;
    this.asked.push(request.headers.range);
    if (!this.#rateOf.has(request.socket)) this.#rateOf.set(request.socket, rates[this.#rateOf.size % rates.length]);
    this.registry.auth.authorize(request, 'any');
    const isRefused = this.#refusesNext || this.replies.size >= mostConnections;
    this.#refusesNext = false;
    if (isRefused) return refusal === 'silence' || response.writeHead(refusal).end();

    const etag = { strong: '"v1"', weak: 'W/"v1"', changing: `"v${this.asked.length}"`, none: undefined }[validator];
    const range = this.#rangeOf(request.headers, etag);
    const [first, last] = range ?? [0, this.bytes.length - 1];
    response.writeHead(range ? 206 : 200, {
      'Content-Type': 'application/octet-stream',
      'Content-Length': last - first + 1,
      ...(etag && { ETag: etag }),
      ...(range && { 'Content-Range': `bytes ${first}-${last}/${this.bytes.length}` }),
    });
    const startAt = this.clock.now() + (range ? rangeDelayMs : 0);
    const reply = { response, at: first, end: last + 1, startAt, rate: this.#rateOf.get(request.socket) };
    this.replies.add(reply);
    response.once('close', () => this.replies.delete(reply));
    return 'answered';
  }

  #rangeOf({ range, 'if-range': condition }, etag) {
    const { longestRange = Infinity } = this.behaviour;
    if (!range || longestRange === 0 || (condition && condition !== etag)) return undefined;
    const [first, last] = range.match(/\d+/g).map(Number);
    return [first, Math.min(last, first + longestRange - 1)];
  }
}

/**
 * `behaviours` has one entry for each registry. They state the same validator and length, but only the first holds
 * `bytes`. `events` maps a time to a function that is called then.
 */
export async function simulatePull({ bytes, behaviours, streams, client = {}, events = {}, limits }) {
  const clock = new FakeClock();
  const connections = new Connections();
  const registries = await Promise.all(behaviours.map(() => startRegistry()));
  const files = registries.map((registry, index) => {
    const { holds = index === 0 ? bytes : fileOf(bytes.length, 'another file') } = behaviours[index];
    return new PacedFile(registry, clock, holds, behaviours[index]);
  });
  const settings = {
    ANKA_PROXY_REGISTRY_URL: registries.map(({ url }) => url).join(),
    ANKA_PROXY_PUSH_URL: registries.at(-1).url,
    ANKA_PROXY_PULL_STREAMS: String(streams),
  };
  const proxy = await startProxy(settings, { clock, limits: { ...SCALED_LIMITS, ...limits }, random: () => 0.5 });
  await until(() => proxy.sidecar.health().upstreams.every(({ state }) => state === 'ready'));
  const world = { proxy, registries, files, clock };

  const headers = client.range ? { Range: `bytes=${client.range.join('-')}` } : {};
  if (client.hasOwnCredential)
    headers.Authorization = registries[0].requests.findLast(hasSession).headers.authorization;
  let result;
  void download(`${proxy.registry}/file`, headers, client, clock).then((ended) => {
    result = { ...ended, ms: clock.now() };
  });
  for (const [ms, event] of Object.entries(events)) clock.after(Number(ms), () => event(world));
  while (!result && clock.now() < LONGEST_MS) {
    for (const file of files) file.tick();
    await connections.settle();
    await clock.advance(TICK_MS);
  }
  connections.close();

  // Whatever way it has ended, it must leave no request and no memory behind.
  const isTidy = () =>
    files.every(({ replies }) => replies.size === 0) && proxy.sidecar.router.readAhead.usedBytes === 0;
  const lineOf = () => proxy.logged(/^request$/).find(({ path }) => path === '/file');
  if (result) await until(() => isTidy() && lineOf());
  await Promise.all([proxy.sidecar.stop(), ...registries.map((registry) => registry.stop())]);
  return { end: 'never', ...result, line: lineOf(), ...world };
}

const hasSession = ({ headers }) => headers.authorization;

async function download(url, headers, { rate = Infinity, cancelAfterBytes = Infinity }, clock) {
  const chunks = [];
  let size = 0;
  try {
    for await (const chunk of await open(url, { headers, agent: false })) {
      chunks.push(chunk);
      size += chunk.length;
      if (size >= cancelAfterBytes) return { end: 'cancelled' };
      if (rate < Infinity) await clock.wait(Math.max(0, (size * 1000) / rate - clock.now()));
    }
    return { end: 'finished', hash: hashOf(Buffer.concat(chunks)) };
  } catch {
    return { end: 'cut' };
  }
}
