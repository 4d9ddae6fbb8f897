// Mixed traffic under seeded faults, against the built command. Linux only, as it reads /proc.
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { globalAgent } from 'node:http';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { MiB } from '../../src/limits.ts';
import { issueCertificate } from '../../src/sandbox/certificates.ts';
import { open } from '../../src/sandbox/client.ts';
import { SandboxController } from '../../src/sandbox/controller.ts';
import { SandboxRegistry } from '../../src/sandbox/registry.ts';
import { seededRandom } from '../lib/fake-clock.ts';
import { memoryOf, Workshop, waitFor } from '../lib/programs.ts';
import { Operations, pick } from './operations.js';

const CLIENTS = 16;
const WARM_UP = 2000;
const OPERATIONS_PER_RESTART = 1000;
const MIX = [
  ['pull', 45],
  ['push', 25],
  ['poll', 15],
  ['report', 15],
];
/** Not leaks: the optimising compiler's code, and pages that malloc and V8 keep after the busiest moment. */
const ALLOWED_GROWTH_MIB = { heap: 2, rss: 40 };
/** One for each upstream may be open in every sample. */
const RENEWAL_CONNECTIONS = 2;

const { values: options } = parseArgs({
  options: {
    operations: { type: 'string', default: '10000' },
    seed: { type: 'string', default: '1' },
    // `on` or `off`: puts nginx before the registry, ending TLS, with that request buffering.
    nginx: { type: 'string' },
  },
});
if (!/^\d+$/.test(options.operations + options.seed) || !/^(on|off)?$/.test(options.nginx ?? '')) {
  console.error('usage: npm run soak -- [--operations N] [--seed N] [--nginx on|off]');
  process.exit(64);
}

const workshop = new Workshop();
const registry = await new SandboxRegistry().start();
const controller = await new SandboxController().start();
const random = seededRandom(Number(options.seed));
const tally = new Map();
const count = (name) => tally.set(name, (tally.get(name) ?? 0) + 1);
const running = new Set();
let nextId = 0;

async function startProxy() {
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  for (const { auth } of [registry, controller]) Object.assign(auth, { sessionTtlMs: 2000 }).addKey('soak', privateKey);
  controller.pollMs = 50;
  const identity = issueCertificate(['127.0.0.1']);
  const reportMemory =
    "process.on('SIGUSR2', () => { gc(); setTimeout(() => { gc(); process.send(process.memoryUsage()); }, 200); })";
  return workshop.proxy(
    {
      ANKA_PROXY_REGISTRY_URL: options.nginx
        ? await workshop.tlsFront(registry.url, identity, options.nginx)
        : registry.url,
      ANKA_PROXY_CONTROLLER_URL: controller.url,
      ANKA_PROXY_CA_FILE: workshop.file(identity.cert),
      ANKA_API_KEY_ID: 'soak',
      ANKA_API_KEY_FILE: workshop.file(privateKey.export({ type: 'pkcs1', format: 'pem' })),
      ANKA_API_KEYS_SESSION_TTL: '2s',
      ANKA_PROXY_STALL_TIMEOUT: '500ms',
      ANKA_PROXY_IDLE_TIMEOUT: '30s',
      ANKA_PROXY_LOG_FILE: workshop.file(''),
    },
    {
      nodeArgs: ['--expose-gc', '--import', `data:text/javascript,${reportMemory}`],
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    },
  );
}

async function restart(server, downMs) {
  count('restarts');
  // A write that the server had in hand is lost. Through nginx, so is one that arrives while it is down.
  for (const operation of running) if (operation.server === server) operation.metRestart = true;
  server.isDown = true;
  await server.stop();
  await sleep(downMs);
  await server.start();
  server.isDown = false;
}

async function client(operations, lastId) {
  while (nextId < lastId) {
    const id = ++nextId;
    // Each operation has its own generator, so that its plan does not depend on timing.
    const own = seededRandom(random() * 2 ** 32);
    if (id % OPERATIONS_PER_RESTART === OPERATIONS_PER_RESTART / 2) {
      await restart(own() < 0.7 ? registry : controller, 100 + 200 * own());
    }
    const kind = pick(own, MIX);
    const server = kind === 'pull' || kind === 'push' ? registry : controller;
    const operation = { server, metRestart: options.nginx && server === registry && server.isDown };
    running.add(operation);
    const { trouble, outcome } = await operations[kind](String(id), own);
    running.delete(operation);

    count(kind);
    if (trouble !== 'none') count(`with ${trouble}`);
    if (!outcome.startsWith('failed')) count(outcome);
    else if (kind !== 'pull' && (trouble === 'broken write' || operation.metRestart))
      count('writes broken at the server');
    else {
      count('not masked');
      console.log(`${kind} ${id} (${trouble}) ${outcome}`);
    }
  }
}

async function runUntil(operations, lastId) {
  await Promise.all(Array.from({ length: CLIENTS }, () => client(operations, lastId)));
}

/** At rest. Renewals keep opening connections, so this takes the fewest descriptors of several seconds. */
async function measure({ child, ops }) {
  await waitFor('transfers to end', async () => (await json(await open(`${ops}/health`))).activeTransfers === 0);
  globalAgent.destroy();
  let descriptors = Number.POSITIVE_INFINITY;
  for (let sample = 0; sample < 400; sample++) {
    descriptors = Math.min(descriptors, readdirSync(`/proc/${child.pid}/fd`).length);
    await sleep(10);
  }
  child.kill('SIGUSR2');
  const [{ heapUsed, arrayBuffers }] = await once(child, 'message');
  return { descriptors, heap: (heapUsed + arrayBuffers) / MiB, rss: memoryOf(child.pid, 'VmRSS') };
}

const duplicatesIn = (ids) => ids.length - new Set(ids).size;

try {
  const proxy = await startProxy();
  const operations = new Operations({ registry, controller, proxy });
  await operations.seed();
  await runUntil(operations, WARM_UP);
  const before = await measure(proxy);
  const startedAt = performance.now();
  await runUntil(operations, WARM_UP + Number(options.operations));
  const seconds = (performance.now() - startedAt) / 1000;
  const after = await measure(proxy);

  const mustBeZero = {
    'wrong bytes': tally.get('wrong bytes') ?? 0,
    '401s seen by clients': tally.get('401') ?? 0,
    'duplicated tasks': duplicatesIn(controller.reports.map(({ id }) => id)) + duplicatesIn(operations.reservingPolls),
    'maskable faults not masked': tally.get('not masked') ?? 0,
  };
  console.log(
    `${options.operations} operations in ${seconds.toFixed(0)} s, after ${WARM_UP} to warm up; counts include both`,
  );
  console.log(Object.fromEntries([...tally].sort()));
  console.log(mustBeZero);
  const rounded = (state) =>
    Object.fromEntries(Object.entries(state).map(([name, value]) => [name, Number(value.toFixed(1))]));
  console.table({ before: rounded(before), after: rounded(after) });
  console.log(`memory in MiB; peak RSS ${memoryOf(proxy.child.pid, 'VmHWM').toFixed(0)}`);

  const grew =
    after.descriptors > before.descriptors + RENEWAL_CONNECTIONS ||
    Object.entries(ALLOWED_GROWTH_MIB).some(([name, most]) => after[name] - before[name] > most);
  process.exitCode = grew || Object.values(mustBeZero).some(Boolean) ? 1 : 0;
  console.log(process.exitCode ? 'soak FAILED' : 'soak passed');
} finally {
  globalAgent.destroy();
  await Promise.all([workshop.close(), registry.dispose(), controller.stop()]);
}
