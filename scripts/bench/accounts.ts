// What a look-up costs, and how root fares while a guest floods the proxy. Needs root and Linux. See docs/performance.md.
import assert from 'node:assert/strict';
import { createPrivateKey } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { finished } from 'node:stream/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { open } from '../../src/demo/sandbox/client.ts';
import { SandboxController } from '../../src/demo/sandbox/controller.ts';
import { MiB, SECOND } from '../../src/shared/limits.ts';
import { FLOODS, type FloodName, HOLDING_FLOODS, startFlood } from '../lib/flood.ts';
import { freePort } from '../lib/ports.ts';
import { endProcess, memoryOf, versionOf } from '../lib/programs.ts';
import { startOurs } from './contenders.ts';
import { prepareGround } from './ground.ts';

const { values: options } = parseArgs({
  options: {
    seconds: { type: 'string', default: '10' },
    /** A pattern for the workloads to run. */
    only: { type: 'string', default: '' },
    node: { type: 'string' },
  },
});
const isWanted = (workload: string) => new RegExp(options.only ?? '').test(workload);

const GUEST = 65_534;
const LOOK_UPS = 100;
const OTHER_SOCKETS = 20_000;
const LARGE_BYTES = 64 * MiB;
const PAUSE_MS = 50;
const PATIENCE_MS = 10 * SECOND;

/** Holds half as many connections to itself as it is told, and so that many sockets. */
const SOCKET_HOLDER = `
  const net = require('node:net');
  let left = process.argv[1] / 2;
  const connect = () => net.connect(server.address().port, '127.0.0.1');
  const server = net.createServer(() => (--left > 0 ? connect() : console.log('held'))).listen(0, '127.0.0.1', connect);`;

assert.equal(process.getuid?.(), 0, 'this benchmark acts as two accounts, so it needs root');
const { workshop, sandbox, ground, serveFiles } = await prepareGround(options.node);
const controller = await new SandboxController().start();
const origin = new URL(`http://127.0.0.1:${await freePort()}`);

/** On a new connection. A request that fails or is refused takes for ever. */
async function timeRequest(url: string): Promise<number> {
  const startedAt = performance.now();
  try {
    const reply = await open(url, { agent: false, signal: AbortSignal.timeout(PATIENCE_MS) });
    await finished(reply.resume());
    return reply.statusCode === 200 ? performance.now() - startedAt : Infinity;
  } catch {
    return Infinity;
  }
}

async function timeUntil(isOver: () => boolean, url: string, pauseMs: number): Promise<number[]> {
  const times: number[] = [];
  while (!isOver()) {
    times.push(await timeRequest(url));
    await sleep(pauseMs);
  }
  return times;
}

const median = (times: number[]) => [...times].sort((a, b) => a - b)[Math.floor(times.length / 2)] ?? Number.NaN;
const summary = (times: number[]) => `${median(times).toFixed(1)} (${Math.max(...times).toFixed(0)})`;

/** The same request goes to a proxy that has to look its caller up, and to one that need not. */
async function measureLookUps(label: string): Promise<void> {
  const usual = await startOurs(ground, origin);
  const guarded = await startOurs(ground, origin, { ANKA_PROXY_REGISTRY_ACCOUNTS: 'root' });
  const without: number[] = [];
  const withLookUp: number[] = [];
  const health = timeUntil(() => withLookUp.length === LOOK_UPS, `${guarded.ops}/livez`, 5);
  while (withLookUp.length < LOOK_UPS) {
    without.push(await timeRequest(`${usual.url}/small`));
    withLookUp.push(await timeRequest(`${guarded.url}/small`));
  }
  const rows = readFileSync('/proc/net/tcp', 'utf8').split('\n').length;
  console.log(`| ${label} (${rows} rows) | ${summary(without)} | ${summary(withLookUp)} | ${summary(await health)} |`);
  await Promise.all([endProcess(usual.child), endProcess(guarded.child)]);
}

async function measureFlood(label: string, kinds: FloodName[]): Promise<void> {
  const proxy = await startOurs(ground, origin, { ANKA_PROXY_CONTROLLER_URL: controller.url });
  const flood = await startFlood(GUEST, kinds, { registry: proxy.url, queue: proxy.queue, ops: proxy.ops });
  const endAt = performance.now() + Number(options.seconds) * SECOND;
  const urls = [`${proxy.ops}/health`, `${proxy.queue}/queue/v1/cmd/task`, `${proxy.url}/large`];
  const times = await Promise.all(urls.map((url) => timeUntil(() => performance.now() > endAt, url, PAUSE_MS)));
  const failed = times.flat().filter((ms) => ms === Infinity).length;
  const cells = [
    ...times.map(summary),
    `${failed} of ${times.flat().length}`,
    memoryOf(proxy.child.pid, 'VmHWM').toFixed(0),
  ];
  console.log(`| ${label} | ${cells.join(' | ')} |`);
  await Promise.all([endProcess(flood), endProcess(proxy.child)]);
}

try {
  controller.pollMs = 0;
  controller.auth.addKey('bench', createPrivateKey(readFileSync(ground.keyFile)));
  writeFileSync(join(workshop.folder, 'large'), '');
  truncateSync(join(workshop.folder, 'large'), LARGE_BYTES);
  await serveFiles(origin.host, 'http');
  console.log(`Node ${versionOf(ground.node)}. Milliseconds: median (most)\n`);

  if (isWanted('look-ups')) {
    console.log('| Machine | Request | With a look-up | /livez meanwhile |\n|---|---|---|---|');
    await measureLookUps('quiet');
    // One process may not have that many descriptors.
    const holders = [1, 2].map(() =>
      workshop.spawn(ground.node, ['-e', SOCKET_HOLDER, String(OTHER_SOCKETS / 2)], { stdio: 'pipe' }),
    );
    await Promise.all(holders.map(({ stdout }) => stdout && once(stdout, 'data')));
    await measureLookUps(`${OTHER_SOCKETS} other sockets`);
    await Promise.all(holders.map((holder) => endProcess(holder)));
  }

  console.log('\n| Flood | Health | Poll | Pull of 64 MiB | Failed | Peak MiB |\n|---|---|---|---|---|---|');
  const kinds = Object.keys(FLOODS) as FloodName[];
  for (const kind of kinds.filter(isWanted)) await measureFlood(kind, [kind]);
  if (isWanted('all at once')) await measureFlood('all at once', HOLDING_FLOODS);
} finally {
  await Promise.all([workshop.close(), sandbox.dispose(), controller.stop()]);
}
