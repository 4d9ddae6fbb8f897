// One pull through the real proxy, over real sockets, from a registry whose speed is set by a fake clock. So its
// duration does not depend on how busy this machine is. Every size is a 256th of the real one, and times are as they are.
import { createHash } from 'node:crypto';
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { FakeClock } from '../../scripts/lib/fake-clock.ts';
import { answer } from '../../scripts/lib/faults.ts';
import { KiB, LIMITS, MiB } from '../../src/shared/limits.ts';
import { noise, open, statusOf } from './http.js';
import { PacedFile } from './paced-file.js';
import { startProxy, startRegistry, until } from './world.js';

const SCALE = 256;
const LONGEST_MS = 600_000;

/** A size or a rate, at this scale. */
export const scaled = (bytes) => Math.ceil(bytes / SCALE);

export const USUAL = scaled(32 * MiB);
export const VERY_SLOW = scaled(100 * KiB);

const SCALED_LIMITS = Object.fromEntries(
  [
    'parallelFromBytes',
    'pieceBytes',
    'readAheadBytes',
    'costlyRereadBytes',
    'largeBodyBytes',
    'slowestBytesPerSecond',
  ].map((name) => [name, scaled(LIMITS[name])]),
);

export const fileOf = (size, seed = 'file') => Buffer.concat([...noise(seed, size)]);
export const hashOf = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** The first registry goes on serving the file, but the proxy finds that it fails its health check. */
export function failHealthCheck({ proxy, registries }) {
  registries[0].inject(/^GET \/registry/, answer(503));
  statusOf(`${proxy.registry}/registry/vm`).catch(() => {});
}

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

/**
 * `behaviours` has one entry for each registry. Unless it says otherwise, they state the same validator and length, but
 * only the first holds `bytes`. `events` maps a time to a function that is called then. `gateway` is a fault that
 * sees each request to the first registry, from the pull's start on. The servers stop once `beforeStop` has resolved.
 */
export async function simulatePull(options) {
  const { bytes, behaviours, streams, client = {}, events = {}, gateway, limits, beforeStop } = options;
  const clock = new FakeClock();
  const connections = new Connections();
  const registries = await Promise.all(behaviours.map(() => startRegistry()));
  let world;
  if (gateway)
    registries[0].inject(/./, (request, response) => (world ? gateway(request, response, world) : 'continue'));
  const files = registries.map((registry, index) => {
    const { holds = index === 0 ? bytes : fileOf(bytes.length, 'another file') } = behaviours[index];
    return new PacedFile(registry, clock, holds, behaviours[index]);
  });
  const settings = {
    ANKA_PROXY_REGISTRY_URL: registries.map(({ url }) => url).join(),
    ANKA_PROXY_PUSH_URL: registries.at(-1).url,
    ANKA_PROXY_PULL_STREAMS: String(streams),
    // Looking a caller up would take real time.
    ANKA_PROXY_REGISTRY_ACCOUNTS: '*:manage',
  };
  const proxy = await startProxy(settings, { clock, limits: { ...SCALED_LIMITS, ...limits }, random: () => 0.5 });
  await until(() => proxy.sidecar.health().upstreams.every(({ state }) => state === 'ready'));
  world = { proxy, registries, files, clock };

  const headers = { ...client.headers };
  if (client.hasOwnCredential)
    headers.Authorization = registries[0].requests.findLast(hasSession).headers.authorization;
  let result;
  void download(`${proxy.registry}/file`, headers, client, clock).then((ended) => {
    result = { ...ended, ms: clock.now() };
  });
  for (const [ms, event] of Object.entries(events)) clock.after(Number(ms), () => event(world));
  const tickMs = tickMsFor(streams, behaviours);
  while (!result && clock.now() < LONGEST_MS) {
    for (const file of files) file.tick(tickMs);
    await connections.settle();
    await clock.advance(tickMs);
  }
  connections.close();

  // Whatever way it has ended, it must leave no request and no memory behind.
  const isTidy = () =>
    files.every(({ replies }) => replies.size === 0) && proxy.sidecar.router.readAhead.usedBytes === 0;
  const lineOf = () => proxy.logged(/^request$/).find(({ path }) => path === '/file');
  if (result) await until(() => isTidy() && lineOf());
  await beforeStop?.();
  await Promise.all([proxy.sidecar.stop(), ...registries.map((registry) => registry.stop())]);
  return { end: 'never', ...result, line: lineOf(), ...world };
}

/** Each tick takes real time, so they are as long as they can be without changing what the proxy measures. */
function tickMsFor(streams, behaviours) {
  if (streams === 1) return 250;
  const highestRate = Math.max(...behaviours.flatMap(({ rates }) => rates));
  return highestRate < USUAL ? 100 : 50;
}

const hasSession = ({ headers }) => headers.authorization;

async function download(url, headers, { rate = Infinity, cancelAfterBytes = Infinity }, clock) {
  const chunks = [];
  let size = 0;
  try {
    const reply = await open(url, { headers, agent: false });
    if (reply.statusCode >= 400) return { end: 'failed' };
    for await (const chunk of reply) {
      chunks.push(chunk);
      size += chunk.length;
      if (size >= cancelAfterBytes) return { end: 'cancelled' };
      if (rate < Infinity) await clock.wait(Math.max(0, (size * 1000) / rate - clock.now()));
    }
    return { end: 'finished', hash: hashOf(Buffer.concat(chunks)), headers: reply.headers };
  } catch {
    return { end: 'failed' };
  }
}
