// Whole templates under seeded faults, against the built command and two registries. Linux only, as it reads /proc.
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { globalAgent } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { messageOf } from '../../src/failure.ts';
import { MiB } from '../../src/limits.ts';
import type { Health } from '../../src/ops/health.ts';
import { open } from '../../src/sandbox/client.ts';
import { bundledNode } from '../lib/bundled-node.ts';
import { issueCertificate } from '../lib/certificates.ts';
import { seededRandom } from '../lib/fake-clock.ts';
import { memoryOf, type RunningProxy, versionOf, Workshop, waitFor } from '../lib/programs.ts';
import { BrokenWrite, Operations, WrongBytes } from './operations.ts';
import { pick, Weather } from './weather.ts';

const CLIENTS = 4;
const WARM_UP = 100;
const TEMPLATES_PER_OUTAGE = 30;
const SESSION_TTL_MS = 60_000;
/** A session is renewed no sooner than this part of its life. */
const EARLIEST_RENEWAL = 0.4;
/** Not leaks: the optimising compiler's code, pages that malloc and V8 keep, and a renewal's connection. */
const ALLOWED_GROWTH = { heap: 2, rss: 20, descriptors: 3 };

const { values: options } = parseArgs({
  options: {
    templates: { type: 'string', default: '1000' },
    seed: { type: 'string', default: '1' },
    // `on` or `off`: puts nginx before the registries, ending TLS, with that request buffering.
    nginx: { type: 'string' },
    node: { type: 'string' },
  },
});
const { nginx } = options;
if (
  !/^\d+$/.test(`${options.templates}${options.seed}`) ||
  (nginx !== undefined && nginx !== 'on' && nginx !== 'off')
) {
  console.error('usage: npm run soak -- [--templates N] [--seed N] [--nginx on|off] [--node PATH]');
  process.exit(64);
}

const [workshop, weather] = [new Workshop(), new Weather()];
const node = options.node ?? bundledNode(workshop.folder);
const logFile = workshop.file('');
const random = seededRandom(Number(options.seed));
const tally = new Map<string, number>();
const count = (name: string) => tally.set(name, (tally.get(name) ?? 0) + 1);
let [lastId, templates] = [0, 0];
let outage = Promise.resolve();

async function startProxy(): Promise<RunningProxy> {
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  for (const { auth } of weather.servers)
    Object.assign(auth, { sessionTtlMs: SESSION_TTL_MS }).addKey('soak', privateKey);
  weather.controller.pollMs = 50;
  const identity = issueCertificate(['127.0.0.1']);
  const urls: string[] = [];
  for (const { url } of weather.registries)
    urls.push(nginx ? await workshop.tlsFront(url, identity, nginx as 'on' | 'off') : url);
  const reportMemory =
    "process.on('SIGUSR2', () => { gc(); setTimeout(() => { gc(); process.send(process.memoryUsage()); }, 200); })";
  const settings = {
    ANKA_PROXY_REGISTRY_URL: urls.join(),
    ANKA_PROXY_CONTROLLER_URL: weather.controller.url,
    ANKA_PROXY_CA_FILE: workshop.file(identity.cert),
    ANKA_API_KEY_ID: 'soak',
    ANKA_API_KEY_FILE: workshop.file(privateKey.export({ type: 'pkcs1', format: 'pem' })),
    ANKA_API_KEYS_SESSION_TTL: `${SESSION_TTL_MS}ms`,
    ANKA_PROXY_PULL_STREAMS: '8',
    ANKA_PROXY_STALL_TIMEOUT: '1s',
    ANKA_PROXY_IDLE_TIMEOUT: '30s',
    ANKA_PROXY_LOG_FILE: logFile,
  };
  const nodeArgs = ['--expose-gc', '--require', workshop.file(reportMemory, '.cjs')];
  return workshop.proxy(settings, { node, nodeArgs, stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
}

async function client(operations: Operations, until: number): Promise<void> {
  while (templates < until) {
    // Each operation has its own generator, so that its plan depends little on timing.
    const [id, own] = [String(++lastId), seededRandom(random() * 2 ** 32)];
    const kind = pick(own, [
      ['pull', 60],
      ['push', 15],
      ['task', 18],
      ['broken route', 3],
      ['cancelled', 4],
    ]);
    const isTemplate = kind === 'pull' || kind === 'push';
    if (isTemplate && ++templates % TEMPLATES_PER_OUTAGE === 0 && templates + TEMPLATES_PER_OUTAGE / 2 < until)
      outage = outage.then(async () => (await weather.strike(own)).forEach(count));
    count(kind);
    await operations[kind](id, own).catch((error: unknown) => {
      if (error instanceof BrokenWrite) return count(`${kind}: broken at the server`);
      console.log(`${kind} ${id}: ${messageOf(error)}`);
      return count(error instanceof WrongBytes ? 'wrong bytes' : kind === 'pull' ? 'failed pulls' : 'other failures');
    });
  }
}

async function run(operations: Operations, until: number): Promise<void> {
  await Promise.all(Array.from({ length: CLIENTS }, () => client(operations, until)));
  await outage;
}

/** At rest. Renewals keep opening connections, so this takes the fewest descriptors of several seconds. */
async function measure({ child, ops }: RunningProxy): Promise<typeof ALLOWED_GROWTH> {
  await waitFor(
    'transfers to end',
    async () => ((await json(await open(`${ops}/health`))) as Health).activeTransfers === 0,
  );
  globalAgent.destroy();
  let descriptors = Number.POSITIVE_INFINITY;
  for (let sample = 0; sample < 300; sample++, await sleep(10))
    descriptors = Math.min(descriptors, readdirSync(`/proc/${child.pid}/fd`).length);
  child.kill('SIGUSR2');
  const [{ heapUsed }] = await once(child, 'message');
  const tenths = (value: number) => Number(value.toFixed(1));
  return { heap: tenths(heapUsed / MiB), rss: tenths(memoryOf(child.pid, 'VmRSS')), descriptors };
}

const duplicatesIn = (ids: unknown[]) => ids.length - new Set(ids).size;

try {
  await weather.start(seededRandom(random() * 2 ** 32));
  const startedAt = performance.now();
  const proxy = await startProxy();
  const operations = new Operations(weather, proxy, count);
  await operations.seed();
  await run(operations, WARM_UP);
  const before = await measure(proxy);
  await run(operations, WARM_UP + Number(options.templates));
  const after = await measure(proxy);

  const elapsedMs = performance.now() - startedAt;
  const handshakes = weather.servers.reduce((sum, { auth }) => sum + auth.hands, 0);
  const scheduled = weather.servers.length * Math.ceil(elapsedMs / (EARLIEST_RENEWAL * SESSION_TTL_MS));
  const mustBeZero = {
    'failed pulls': tally.get('failed pulls') ?? 0,
    'wrong bytes': tally.get('wrong bytes') ?? 0,
    'other failures': tally.get('other failures') ?? 0,
    'split pushes': [...operations.pushedTo.values()].filter(({ size }) => size > 1).length,
    'duplicated tasks':
      duplicatesIn(weather.controller.reports.map(({ id }) => id)) + duplicatesIn(operations.reservingPolls),
    'handshakes too many': Math.max(0, handshakes - scheduled - 2 * weather.losses),
  };
  console.log(`${templates} templates in ${(elapsedMs / 1000).toFixed(0)} s on Node ${versionOf(node)}`);
  console.log(Object.fromEntries([...tally].sort()));
  console.log(`${handshakes} handshakes for ${weather.losses} lost sessions and at most ${scheduled} scheduled ones`);
  console.log(mustBeZero);
  console.table({ before, after });
  console.log(`memory in MiB; peak RSS ${memoryOf(proxy.child.pid, 'VmHWM').toFixed(0)}`);

  // The proxy's own account of each pull that it gave up.
  for (const line of readFileSync(logFile, 'utf8').match(/.*"GET".*layers.*"failed".*/g) ?? []) console.log(line);

  const grew = (['heap', 'rss', 'descriptors'] as const).some(
    (name) => after[name] - before[name] > ALLOWED_GROWTH[name],
  );
  process.exitCode = grew || Object.values(mustBeZero).some(Boolean) ? 1 : 0;
  console.log(process.exitCode ? 'soak FAILED' : 'soak passed');
} finally {
  globalAgent.destroy();
  await Promise.all([workshop.close(), weather.close()]);
}
