// The built proxy beside its peers, on loopback. Linux only, as it reads /proc. See docs/performance.md.
import { execFileSync } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { createWriteStream, truncateSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { parseArgs } from 'node:util';
import { issueCertificate } from '../../src/sandbox/certificates.ts';
import { noise } from '../../src/sandbox/client.ts';
import { SandboxRegistry } from '../../src/sandbox/registry.ts';
import { freePort } from '../lib/ports.ts';
import { memoryOf, Workshop, which } from '../lib/programs.ts';
import { CONTENDERS, OURS, startContender } from './contenders.js';
import { Report } from './report.js';
import { GiB, smallRequests, transfer } from './workloads.js';

const { values: options } = parseArgs({
  options: { rounds: { type: 'string', default: '7' }, chart: { type: 'string' } },
});
const ROUNDS = Number(options.rounds);
if (!(ROUNDS >= 1)) throw new Error('--rounds should be at least 1');

const missingTools = ['curl', 'wrk', 'nginx', 'python3'].filter((name) => !which(name));
if (missingTools.length > 0) {
  console.error(
    `The benchmark cannot run without ${missingTools.join(', ')}. On Debian: apt-get install curl wrk nginx python3 haproxy caddy`,
  );
  process.exit(1);
}
const contenders = CONTENDERS.filter(({ needs }) => !needs || which(needs));
const absent = CONTENDERS.filter((contender) => !contenders.includes(contender));

const workshop = new Workshop();
const sandbox = await new SandboxRegistry().start();
const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
sandbox.auth.addKey('bench', privateKey);
const identity = issueCertificate(['127.0.0.1']);
const [cert, key] = [workshop.file(identity.cert), workshop.file(identity.key)];
const settings = {
  ANKA_API_KEY_ID: 'bench',
  ANKA_API_KEY_FILE: workshop.file(privateKey.export({ type: 'pkcs1', format: 'pem' })),
  ANKA_PROXY_CA_FILE: cert,
};

async function startPullOrigin(scheme) {
  const port = await freePort();
  await workshop.nginx(
    port,
    `server { listen 127.0.0.1:${port} ${scheme === 'https' ? 'ssl' : ''}; root ${workshop.folder}; sendfile on; output_buffers 2 256k;
      ssl_certificate ${cert}; ssl_certificate_key ${key}; ssl_protocols TLSv1.3;
      location = /small { default_type application/json; return 200 '{"status":"OK","message":"","body":[]}'; }
      location ~ ^/(tap|registry)/ { proxy_pass ${sandbox.url}; } }`,
  );
  return `${scheme}://127.0.0.1:${port}`;
}

async function startPushOrigin(scheme) {
  const port = await freePort();
  const python = execFileSync('python3', ['-c', 'import sys; print(sys.executable)'], { encoding: 'utf8' }).trim();
  await workshop.server(port, python, [
    join(import.meta.dirname, 'push-origin.py'),
    port,
    sandbox.url,
    ...(scheme === 'https' ? [cert, key] : []),
  ]);
  return `${scheme}://127.0.0.1:${port}`;
}

const results = { rounds: {}, memory: {}, start: { ours: [], bare: [] } };

/** One round warms up, and is not counted. Each later round starts with another contender. */
async function compete(origin, workloads) {
  const started = [];
  for (const contender of contenders) started.push(await startContender(contender, workshop, origin, settings));
  const measured = started.filter(({ child }) => child);
  for (const { name, child } of measured) results.memory[name] ??= { idle: memoryOf(child.pid, 'VmRSS'), peak: 0 };

  for (const [workload, run] of Object.entries(workloads)) {
    console.error(`measuring: ${workload}`);
    results.rounds[workload] = Object.fromEntries(started.map(({ name }) => [name, []]));
    for (let round = 0; round <= ROUNDS; round++) {
      for (let turn = 0; turn < started.length; turn++) {
        const contender = started[(round + turn) % started.length];
        const result = await run(contender, round === 0);
        if (round > 0) results.rounds[workload][contender.name].push(result);
      }
    }
  }
  for (const { name, child } of measured) {
    results.memory[name].peak = Math.max(results.memory[name].peak, memoryOf(child.pid, 'VmHWM'));
    await workshop.stop(child);
  }
}

const startOurs = (origin) =>
  startContender(
    CONTENDERS.find(({ name }) => name === OURS),
    workshop,
    origin,
    settings,
  );

async function noiseFile(bytes) {
  const file = workshop.file('');
  await pipeline(noise('bench', bytes), createWriteStream(file, { flush: true }));
  return { file, bytes };
}

/** In a fresh process for each transfer, with a sparse file. */
async function peakMemory(gib, pullOrigin, pushOrigin) {
  const file = workshop.file('');
  truncateSync(file, gib * GiB);
  const peaks = [];
  for (const origin of [pullOrigin, pushOrigin]) {
    const proxy = await startOurs(origin);
    await transfer(proxy, { file, bytes: gib * GiB, isPush: origin === pushOrigin });
    peaks.push(memoryOf(proxy.child.pid, 'VmHWM'));
    await workshop.stop(proxy.child);
  }
  return Math.max(...peaks);
}

async function measureStart(origin) {
  for (let round = 0; round < 41; round++) {
    const startedAt = performance.now();
    await once(workshop.spawn(process.execPath, ['-e', '0']), 'exit');
    results.start.bare.push(performance.now() - startedAt);
    const { child, startMs } = await startOurs(origin);
    results.start.ours.push(startMs);
    await workshop.stop(child);
  }
}

try {
  const [whole, quarter] = [await noiseFile(2 * GiB), await noiseFile(GiB / 2)];
  const pull = (contender, isWarmUp) => transfer(contender, isWarmUp ? quarter : whole);
  const fourPulls = (contender) => transfer(contender, { ...quarter, streams: 4 });
  const push = (contender, isWarmUp) => transfer(contender, { ...(isWarmUp ? quarter : whole), isPush: true });
  const [pullOrigin, pushOrigin] = [await startPullOrigin('http'), await startPushOrigin('http')];

  await measureStart(pullOrigin);
  await compete(pullOrigin, { pull, '4 pulls': fourPulls, small: smallRequests });
  await compete(pushOrigin, { push });
  await compete(await startPullOrigin('https'), { 'TLS pull': pull, '4 TLS pulls': fourPulls });
  await compete(await startPushOrigin('https'), { 'TLS push': push });
  results.memory[OURS].sized = {
    2: await peakMemory(2, pullOrigin, pushOrigin),
    20: await peakMemory(20, pullOrigin, pushOrigin),
  };

  const report = new Report(results);
  console.log(
    `Node ${process.version}, ${cpus().length} x ${cpus()[0].model}, ${ROUNDS} rounds: median (least-most)\n\n${report}`,
  );
  for (const { name, needs } of absent) console.log(`\nNOT MEASURED: ${name}, because ${needs} is not installed`);
  if (options.chart) writeFileSync(options.chart, report.chart());
} finally {
  await Promise.all([workshop.close(), sandbox.dispose()]);
}
