// Whole templates and small replies under seeded faults, through the built command. Linux only.
import { generateKeyPairSync } from 'node:crypto';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { messageOf } from '../../src/shared/failure.ts';
import { bundledNode } from '../lib/bundled-node.ts';
import { issueCertificate } from '../lib/certificates.ts';
import { BIN, memoryOf, type RunningProxy, versionOf, Workshop } from '../lib/programs.ts';
import { Clients } from './clients.ts';
import { coverageOf, readDownloads } from './coverage.ts';
import { watchPulse } from './hangs.ts';
import { Operations } from './operations.ts';
import { randomFor } from './random.ts';
import { leaks, measure, REPORT_MEMORY } from './resources.ts';
import { Tally } from './tally.ts';
import { Weather } from './weather.ts';

const USAGE = 'usage: npm run soak -- [--templates N] [--seed N] [--nginx on|off] [--node PATH] [--bin PATH]';
const FULL_WARM_UP = 100;
const SESSION_TTL_MS = 60_000;
/** A session is renewed no sooner than after this part of its life. */
const EARLIEST_RENEWAL = 0.4;

const { values: options } = parseArgs({
  options: {
    templates: { type: 'string', default: '1000' },
    seed: { type: 'string', default: '1' },
    // `on` or `off`: puts nginx before both registries, ending TLS, with that request buffering.
    nginx: { type: 'string' },
    node: { type: 'string' },
    // Another build's dist/anka-auth-proxy.js.
    bin: { type: 'string', default: BIN },
  },
});
const { nginx } = options;
const areNumbers = [options.templates, options.seed].every((text) => /^\d+$/.test(text));
if (!areNumbers || (nginx !== undefined && nginx !== 'on' && nginx !== 'off')) {
  console.error(USAGE);
  process.exit(64);
}

const workshop = new Workshop();
const logFolder = join(workshop.folder, 'log');
const identity = issueCertificate(['127.0.0.1']);
const weather = new Weather(nginx ? undefined : identity);
const tally = new Tally();

async function registryUrls(): Promise<string[]> {
  const urls = weather.registries.map(({ url }) => url);
  if (nginx !== 'on' && nginx !== 'off') return urls;
  return Promise.all(urls.map((url) => workshop.tlsFront(url, identity, nginx)));
}

async function startProxy(node: string): Promise<RunningProxy> {
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  for (const { auth } of weather.servers) {
    auth.sessionTtlMs = SESSION_TTL_MS;
    auth.addKey('soak', privateKey);
  }
  weather.controller.pollMs = 50;
  const registries = (await registryUrls()).join();
  const settings = {
    ANKA_PROXY_REGISTRY_URL: registries,
    ANKA_PROXY_PUSH_URL: registries,
    ANKA_PROXY_CONTROLLER_URL: weather.controller.url,
    ANKA_PROXY_CA_FILE: workshop.file(identity.cert),
    ANKA_API_KEY_ID: 'soak',
    ANKA_API_KEY_FILE: workshop.file(privateKey.export({ type: 'pkcs1', format: 'pem' })),
    ANKA_API_KEYS_SESSION_TTL: `${SESSION_TTL_MS}ms`,
    ANKA_PROXY_PULL_STREAMS: '8',
    ANKA_PROXY_STALL_TIMEOUT: '1s',
    ANKA_PROXY_IDLE_TIMEOUT: '30s',
    ANKA_PROXY_LOG_FILE: join(logFolder, 'proxy.log'),
  };
  return workshop.proxy(settings, {
    node,
    nodeArgs: ['--expose-gc', '--require', workshop.file(REPORT_MEMORY, '.cjs')],
    bin: resolve(options.bin),
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
  });
}

const duplicatesIn = (ids: unknown[]) => ids.length - new Set(ids).size;

/** Each outage of a server may cost two handshakes, on top of the scheduled renewals. */
function handshakesTooMany(elapsedMs: number): number {
  const handshakes = weather.servers.reduce((sum, { auth }) => sum + auth.hands, 0);
  const scheduled = weather.servers.length * Math.ceil(elapsedMs / (EARLIEST_RENEWAL * SESSION_TTL_MS));
  console.log(
    `${handshakes} handshakes for ${weather.serverOutages} outages and at most ${scheduled} scheduled renewals`,
  );
  return Math.max(0, handshakes - scheduled - 2 * weather.serverOutages);
}

function countFailures({ pushedTo, reservingPolls }: Operations, elapsedMs: number): Record<string, number> {
  const reportedTasks = weather.controller.reports.map(({ id }) => id);
  return {
    'failed pulls': tally.of('failed pulls'),
    'wrong bytes': tally.of('wrong bytes'),
    'other failures': tally.of('other failures'),
    'split pushes': [...pushedTo.values()].filter(({ size }) => size > 1).length,
    'duplicated tasks': duplicatesIn(reportedTasks) + duplicatesIn(reservingPolls),
    'handshakes too many': handshakesTooMany(elapsedMs),
  };
}

/** Prints the figures, and returns the reasons why the soak has failed. */
async function soak(proxy: RunningProxy, clients: Clients): Promise<string[]> {
  const startedAt = performance.now();
  const templates = Number(options.templates);
  await clients.cancelWhileIdle();
  await clients.run(Math.min(templates, FULL_WARM_UP));
  const before = await measure(proxy);
  await clients.run(templates);
  const after = await measure(proxy);
  const elapsedMs = performance.now() - startedAt;

  console.log(`${clients.templates} templates in ${(elapsedMs / 1000).toFixed(0)} s`);
  console.log(tally.sorted);
  const downloads = readDownloads(logFolder);
  const coverage = coverageOf(downloads);
  console.log(coverage);
  const failures = countFailures(clients.operations, elapsedMs);
  console.log(failures);
  console.table({ before, after });
  console.log(`memory in MiB; peak RSS ${memoryOf(proxy.child.pid, 'VmHWM').toFixed(0)}`);
  // The proxy's own account of each download that it gave up.
  for (const line of downloads.filter(({ outcome }) => outcome === 'failed')) console.log(JSON.stringify(line));

  return [
    ...Object.keys(failures).filter((name) => failures[name] !== 0),
    ...Object.keys(coverage).flatMap((name) => (coverage[name] === 0 ? `no ${name}` : [])),
    ...leaks(before, after, templates < FULL_WARM_UP ? 'short' : 'full').map((name) => `growth of ${name}`),
  ];
}

async function main(): Promise<string[]> {
  const node = options.node ?? bundledNode(workshop.folder);
  console.log(`soak on Node ${versionOf(node)}, with seed ${options.seed}`);
  await weather.start(randomFor(`${options.seed} weather`));
  const proxy = await startProxy(node);
  const operations = new Operations(weather, proxy, tally);
  await operations.seed();
  const clients = new Clients(operations, options.seed);
  return Promise.race([soak(proxy, clients), watchPulse(proxy)]).finally(() => clients.stop());
}

const reasons = await main().catch((error: unknown) => [messageOf(error)]);
console.log(reasons.length > 0 ? `soak FAILED: ${reasons.join('; ')}` : 'soak passed');
await Promise.all([workshop.close(), weather.close()]);
// After a hang, some clients would never end.
process.exit(reasons.length > 0 ? 1 : 0);
