// Pulls over an emulated long link, with the kernel's own TCP, in a network namespace of its own. Needs Linux and root.
// Usage: long-link.ts [--rounds N] [--only PATTERN] [--chart FILE]
import { execFile, execFileSync, spawnSync } from 'node:child_process';
import {
  constants,
  createWriteStream,
  mkdtempSync,
  openSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { networkInterfaces } from 'node:os';
import { basename, join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { parseArgs, promisify } from 'node:util';
import { MiB } from '../../src/limits.ts';
import { noise } from '../../src/sandbox/client.ts';
import { bundledNode } from '../lib/bundled-node.ts';
import { freePort } from '../lib/ports.ts';
import { memoryOf, versionOf, Workshop, which } from '../lib/programs.ts';
import { chart } from './chart.ts';
import { CONTENDERS, PARALLEL, TUNED } from './contenders.ts';
import { prepareGround } from './ground.ts';
import { fixed, median, spread, table } from './report.ts';
import { GiB, type Payload, SHAPES, type Target, transfer } from './workloads.ts';

const [NEAR, FAR] = ['10.77.0.1', '10.77.0.2'];
const LINK = { roundTripMs: 70, bitsPerSecond: 1e9, windowBytes: 4 * MiB };
const ARIA = 'aria2c -x8';
/** The sender's congestion control decides what a loss costs: BBR nearly ignores it, and CUBIC, Linux's default, slows down. */
const CASES = [
  { name: 'Plain', scheme: 'http', loss: 0, control: 'bbr', bytes: GiB },
  { name: 'TLS', scheme: 'https', loss: 0, control: 'bbr', bytes: GiB },
  { name: 'Plain, loss, BBR', scheme: 'http', loss: 0.0005, control: 'bbr', bytes: GiB / 4 },
  { name: 'TLS, loss, BBR', scheme: 'https', loss: 0.0005, control: 'bbr', bytes: GiB / 4 },
  { name: 'Plain, loss, CUBIC', scheme: 'http', loss: 0.0005, control: 'cubic', bytes: GiB / 4 },
  { name: 'TLS, loss, CUBIC', scheme: 'https', loss: 0.0005, control: 'cubic', bytes: GiB / 4 },
] as const;

/** Node has no ioctl. This one is TUNSETIFF, for bare IP packets. */
const NAME_THE_DEVICE = 'import fcntl, struct; fcntl.ioctl(3, 0x400454ca, struct.pack("16sH", b"far", 0x1001))';

const { values: options } = parseArgs({
  options: {
    rounds: { type: 'string', default: '3' },
    only: { type: 'string', default: '' },
    chart: { type: 'string' },
    /** Set for the run inside the namespace. */
    node: { type: 'string' },
  },
});

function openLink(): number {
  if (Object.keys(networkInterfaces()).length > 0) throw new Error('this is not a network namespace of its own');
  const tun = openSync('/dev/net/tun', constants.O_RDWR | constants.O_NONBLOCK);
  execFileSync('python3', ['-c', NAME_THE_DEVICE], { stdio: ['ignore', 'inherit', 'inherit', tun] });
  for (const words of ['link set lo up', `address add ${NEAR}/24 dev far`, 'link set far mtu 9000 txqueuelen 10000 up'])
    execFileSync('ip', words.split(' '));
  for (const name of ['rmem', 'wmem'])
    writeFileSync(`/proc/sys/net/ipv4/tcp_${name}`, `4096 131072 ${LINK.windowBytes}`);
  // Otherwise each connection would start from what the last contender's has learnt.
  writeFileSync('/proc/sys/net/ipv4/tcp_no_metrics_save', '1');
  return tun;
}

/** In MB/s. It has to write a file, which goes to memory. */
async function aria2c(origin: URL, { file, bytes }: Payload): Promise<number> {
  const [folder, startedAt] = [mkdtempSync('/dev/shm/anka-bench-'), performance.now()];
  const flags = ['-q', '-x8', '-s8', '--no-conf', '--file-allocation=none', '--check-certificate=false', '-d', folder];
  try {
    await promisify(execFile)('aria2c', [...flags, new URL(basename(file), origin).href], {
      env: { PATH: process.env.PATH },
    });
    if (statSync(join(folder, basename(file))).size !== bytes) throw new Error('aria2c got another size');
    return bytes / (performance.now() - startedAt) / 1000;
  } finally {
    rmSync(folder, { recursive: true });
  }
}

async function measure(): Promise<void> {
  const tun = openLink();
  const { workshop, sandbox, ground, serveFiles } = await prepareGround(options.node, FAR);
  const delayLine = workshop.script(join(import.meta.dirname, 'delay-line.ts'));
  const names = ['direct', TUNED, ARIA, PARALLEL];
  const results: { name: string; speeds: Record<string, number[]>; peak: number }[] = [];
  try {
    for (const { name, scheme, loss, control, bytes } of CASES.filter(({ name }) =>
      new RegExp(options.only).test(name),
    )) {
      execFileSync('ip', ['route', 'replace', FAR, 'dev', 'far', 'congctl', control]);
      const [payload, port] = [{ file: workshop.file(''), bytes }, await freePort()];
      await pipeline(noise('bench', bytes), createWriteStream(payload.file, { flush: true }));
      const args = [delayLine, LINK.roundTripMs, LINK.bitsPerSecond, loss].map(String);
      const line = workshop.spawn(ground.node, args, { stdio: ['ignore', 'inherit', 'inherit', tun] });
      await serveFiles(`0.0.0.0:${port}`, scheme);
      const origin = new URL(`${scheme}://${FAR}:${port}`);
      const targets: Record<string, Target> = {};
      for (const each of CONTENDERS.filter(({ name }) => names.includes(name)))
        targets[each.name] = await each.start(ground, origin, await freePort());

      const speeds = Object.fromEntries(names.map((name) => [name, [] as number[]]));
      for (let round = 0; round < Number(options.rounds); round++) {
        for (const contender of names) {
          const target = targets[contender];
          const speed = target
            ? 1000 * Number((await transfer(target, SHAPES.pull, payload)).speed)
            : await aria2c(origin, payload);
          console.error(`${name}, ${contender}: ${fixed(speed, 1)} MB/s`);
          speeds[contender]?.push(speed);
        }
      }
      results.push({ name, speeds, peak: memoryOf(targets[PARALLEL]?.child?.pid, 'VmHWM') });
      await workshop.stop(line);
      truncateSync(payload.file);
    }
  } finally {
    await Promise.all([workshop.close(), sandbox.dispose()]);
  }

  const rows = results.map(({ name, speeds, peak }) => {
    const relativeTo = (base: string) => `${fixed(median(speeds[PARALLEL] ?? []) / median(speeds[base] ?? []))}x`;
    return [
      name,
      ...names.map((each) => spread(speeds[each] ?? [], 0)),
      relativeTo('direct'),
      relativeTo(ARIA),
      fixed(peak, 0),
    ];
  });
  console.log(`Node ${versionOf(ground.node)}, MB/s: median (least-most)\n`);
  console.log(table(['Link', ...names, 'Relative to direct', 'Relative to aria2c', 'Peak MiB'], rows));
  const bars = results.map(({ name, speeds }) => ({ name, values: names.map((each) => median(speeds[each] ?? [])) }));
  if (options.chart) writeFileSync(options.chart, chart(names, bars));
}

if (options.node) {
  await measure();
} else {
  const missing = ['curl', 'nginx', 'aria2c', 'python3', 'ip', 'unshare'].filter((name) => !which(name));
  if (missing.length > 0)
    throw new Error(`the benchmark needs these from the system's packages: ${missing.join(', ')}`);
  // Node is fetched out here, where there is a network.
  const outside = new Workshop();
  const command = [
    process.execPath,
    ...process.execArgv,
    ...process.argv.slice(1),
    '--node',
    bundledNode(outside.folder),
  ];
  process.exitCode = spawnSync('unshare', ['--net', ...command], { stdio: 'inherit' }).status ?? 1;
  await outside.close();
}
