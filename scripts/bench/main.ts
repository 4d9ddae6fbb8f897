// The built proxy beside its peers, on loopback. Linux only, as it reads /proc. See docs/performance.md.

import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createWriteStream, truncateSync } from 'node:fs';
import { cpus } from 'node:os';
import { basename, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { noise } from '../../src/demo/sandbox/client.ts';
import { SECOND } from '../../src/shared/limits.ts';
import { freePort } from '../lib/ports.ts';
import { endProcess, memoryOf, type Running, versionOf, which } from '../lib/programs.ts';
import { CONTENDERS, FLOOR, OURS, otherBuild, PARALLEL, startOurs, TUNED } from './contenders.ts';
import { prepareGround } from './ground.ts';
import { ratesUnderLimit } from './limited.ts';
import { type Results, tables } from './report.ts';
import { STALLED_PUSH, type Stall, stall, stalledPull, TINY_CHUNKS } from './stalls.ts';
import {
  GiB,
  type Payload,
  type Result,
  SHAPES,
  type Shape,
  smallRequests,
  type Target,
  transfer,
  underLoad,
} from './workloads.ts';

const { values: options } = parseArgs({
  options: {
    rounds: { type: 'string', default: '7' },
    /** A pattern for the workloads to run. */
    only: { type: 'string', default: '' },
    /** A pattern for the contenders to leave out. */
    without: { type: 'string', default: '^$' },
    /** Other proxies besides the floor and tuned nginx. */
    peers: { type: 'boolean', default: false },
    /** NAME=FOLDER: the build in another checkout, such as that of an earlier release. */
    beside: { type: 'string', multiple: true, default: [] },
    node: { type: 'string' },
  },
});
/** One account may hold only a few more connections. */
const STALLED = 200;
const ROUNDS = Number(options.rounds);
if (!(ROUNDS >= 1)) throw new Error('--rounds should be at least 1');
const isWanted = (workload: string) => new RegExp(options.only ?? '').test(workload);

const USUAL = ['direct', OURS, PARALLEL, FLOOR, TUNED];
const contenders = CONTENDERS.filter(
  ({ name }) => (options.peers || USUAL.includes(name)) && !new RegExp(options.without).test(name),
);
for (const { name, bin } of options.beside.map(otherBuild))
  contenders.push({ name, start: (ground, origin) => startOurs(ground, origin, {}, bin) });
const missing = ['curl', 'wrk', 'taskset', ...contenders.flatMap(({ needs }) => needs ?? [])].filter(
  (name) => !which(name),
);
if (missing.length > 0) throw new Error(`the benchmark needs these from the system's packages: ${missing.join(', ')}`);

const { workshop, sandbox, ground, cert, key, serveFiles } = await prepareGround(options.node);
const results: Results = { rounds: {}, atOnce: {}, idle: {}, peaks: {}, starts: [], limited: {} };

async function startOrigins(scheme: 'http' | 'https'): Promise<Record<Shape['origin'], URL>> {
  const files = await freePort();
  const streams = await freePort();
  await serveFiles(`127.0.0.1:${files}`, scheme);
  const origin = workshop.script(join(import.meta.dirname, 'origin.ts'));
  await workshop.server(streams, ground.node, [
    origin,
    String(streams),
    sandbox.url,
    ...(scheme === 'https' ? [cert, key] : []),
  ]);
  return { files: new URL(`${scheme}://127.0.0.1:${files}`), streams: new URL(`${scheme}://127.0.0.1:${streams}`) };
}

/** One round warms up, and is not counted. Each later round starts with another contender. */
async function compete(workload: string, origin: URL, run: (target: Target) => Promise<Result>): Promise<void> {
  if (!isWanted(workload)) return;
  console.error(`measuring: ${workload}`);
  const started: (Target & { name: string; rounds: Result[] })[] = [];
  for (const { name, start } of contenders) {
    const target = await start(ground, origin, await freePort());
    started.push({ ...target, name, rounds: [] });
  }
  for (let round = 0; round <= ROUNDS; round++) {
    const first = round % started.length;
    for (const target of [...started.slice(first), ...started.slice(0, first)]) target.rounds.push(await run(target));
  }
  results.rounds[workload] = Object.fromEntries(started.map(({ name, rounds }) => [name, rounds.slice(1)]));
  for (const { name, child } of started) {
    if (!child) continue;
    if (name === OURS) results.peaks[workload] = memoryOf(child.pid, 'VmHWM');
    await endProcess(child);
  }
}

/** A proxy that idles between its turns loses compiled code. Here all share one CPU at the same time, so none idles. */
async function competeAtOnce(origin: URL): Promise<void> {
  if (!isWanted('small requests at once')) return;
  console.error('measuring: small requests at once');
  const started: (Running & { name: string; costs: number[] })[] = [];
  for (const { name, start } of contenders) {
    const { url, child } = await start(ground, origin, await freePort());
    if (!child) continue;
    execFileSync('taskset', ['--all-tasks', '--pid', '--cpu-list', '0', String(child.pid)]);
    started.push({ name, url, child, costs: [] });
  }
  for (let round = 0; round <= ROUNDS; round++) {
    const loads = started.map(async (proxy) => {
      const { cpu } = await underLoad(proxy);
      proxy.costs.push(cpu);
    });
    await Promise.all(loads);
  }
  for (const { name, costs, child } of started) {
    results.atOnce[name] = costs.slice(1);
    await endProcess(child);
  }
}

/** The pause is for the watchdog's thread, which may still be starting when the proxy is ready. */
async function measureIdleMemory(origin: URL): Promise<void> {
  if (!isWanted('idle')) return;
  for (const { name, start } of contenders) {
    const { child } = await start(ground, origin, await freePort());
    if (!child) continue;
    await sleep(2 * SECOND);
    results.idle[name] = memoryOf(child.pid, 'VmRSS');
    await endProcess(child);
  }
}

/** In a fresh process. A further transfer has to get through beside the stalled ones. */
async function measurePeak(
  workload: string,
  origin: URL,
  further: [Shape, Payload],
  count = 0,
  kind?: Stall,
): Promise<void> {
  if (!isWanted(workload)) return;
  console.error(`measuring: ${workload}`);
  const proxy = await startOurs(ground, origin);
  const endStalls = kind ? await stall(proxy, count, kind) : undefined;
  const { speed } = await transfer(proxy, ...further);
  const label = kind ? `${workload}, and one more at ${speed?.toFixed(1)} GB/s` : workload;
  results.peaks[label] = memoryOf(proxy.child.pid, 'VmHWM');
  endStalls?.();
  await endProcess(proxy.child);
}

async function measureStarts(origin: URL): Promise<void> {
  for (let round = 0; round < 41 && isWanted('start'); round++) {
    const startedAt = performance.now();
    await once(workshop.spawn(ground.node, ['-e', '0']), 'exit');
    const bareMs = performance.now() - startedAt;
    const { child, startMs } = await startOurs(ground, origin);
    results.starts.push({ startMs, bareMs });
    await endProcess(child);
  }
}

/** Each connection is limited, because otherwise the pulls would find pieces no faster, and use little memory. */
async function measureParallelPeak(origin: URL, { file }: Payload, count: number): Promise<void> {
  const workload = `${count} ${origin.protocol === 'https:' ? 'TLS ' : ''}pull${count > 1 ? 's' : ''} with 8 streams`;
  if (!isWanted(workload)) return;
  console.error(`measuring: ${workload}`);
  const proxy = await startOurs(ground, origin, { ANKA_PROXY_PULL_STREAMS: '8' });
  const bytes = count > 1 ? GiB / 8 : GiB;
  const limited = { url: `${proxy.url}/${count > 1 ? 'slow' : 'limited'}` };
  await Promise.all(Array.from({ length: count }, () => transfer(limited, SHAPES.pull, { file, bytes })));
  // The client has its last byte before the memory has gone back to the system.
  await sleep(SECOND);
  const afterwards = memoryOf(proxy.child.pid, 'VmRSS').toFixed(0);
  results.peaks[`${workload} (${afterwards} afterwards)`] = memoryOf(proxy.child.pid, 'VmHWM');
  await endProcess(proxy.child);
}

async function measureLimit(files: URL, streams: URL, payload: Payload): Promise<void> {
  if (!isWanted('bandwidth limit')) return;
  for (const [direction, origin, ANKA_PROXY_PULL_STREAMS] of [
    ['pulls', files, '1'],
    ['pulls', files, '8'],
    ['pushes', streams, '1'],
  ] as const) {
    const proxy = await startOurs(ground, origin, { ANKA_PROXY_BANDWIDTH_LIMIT: '32MiB/s', ANKA_PROXY_PULL_STREAMS });
    results.limited[`${direction}, ANKA_PROXY_PULL_STREAMS=${ANKA_PROXY_PULL_STREAMS}`] = await ratesUnderLimit(
      proxy,
      direction,
      payload,
    );
    await endProcess(proxy.child);
  }
}

try {
  const payload = { file: workshop.file(''), bytes: GiB };
  await pipeline(noise('bench', GiB), createWriteStream(payload.file, { flush: true }));
  const plain = await startOrigins('http');
  const secure = await startOrigins('https');
  await measureStarts(plain.files);
  await measureIdleMemory(plain.files);
  for (const [prefix, origins] of [
    ['', plain],
    ['TLS ', secure],
  ] as const) {
    for (const [name, shape] of Object.entries(SHAPES))
      await compete(prefix + name, origins[shape.origin], (target) => transfer(target, shape, payload));
  }
  await compete('small requests', plain.files, smallRequests);
  await competeAtOnce(plain.files);

  for (const origin of [plain.files, secure.files]) {
    await measureParallelPeak(origin, payload, 1);
    await measureParallelPeak(origin, payload, 40);
  }
  await measureLimit(plain.files, plain.streams, payload);

  const sparse = { file: workshop.file(''), bytes: 20 * GiB };
  truncateSync(sparse.file, sparse.bytes);
  await measurePeak('a pull of 20 GiB', plain.files, [SHAPES.pull, sparse]);
  await measurePeak('a push of 20 GiB', plain.streams, [SHAPES.push, sparse]);
  await measurePeak('a stalled push of 1-byte chunks', plain.streams, [SHAPES.push, payload], 1, TINY_CHUNKS);
  const unread = stalledPull(`/${basename(payload.file)}`);
  const unreadChunks = stalledPull(`/chunked/${GiB}`);
  for (const [name, origin, shape, kind] of [
    ['pulls', plain.files, SHAPES.pull, unread],
    ['TLS pulls', secure.files, SHAPES.pull, unread],
    ['chunked pulls', plain.streams, SHAPES['chunked pull'], unreadChunks],
    ['pushes', plain.streams, SHAPES.push, STALLED_PUSH],
  ] as const)
    await measurePeak(`${STALLED} stalled ${name}`, origin, [shape, payload], STALLED, kind);

  console.log(
    `Node ${versionOf(ground.node)}, ${cpus().length} x ${cpus()[0]?.model}, ${ROUNDS} rounds: median (least-most)\n`,
  );
  console.log(tables(results));
} finally {
  await Promise.all([workshop.close(), sandbox.dispose()]);
}
