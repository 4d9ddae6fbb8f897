// Pulls over an emulated long link, with the kernel's own TCP, in a network namespace of its own. Needs Linux and root.
// Usage: long-link.ts [--rounds N] [--gib N] [--only PATTERN] [--streams N,N] [--beside NAME=FOLDER] [--no-peers]
// [--chart FILE]
import { execFile, execFileSync, spawnSync } from 'node:child_process';
import { constants, mkdtempSync, openSync, symlinkSync, truncateSync, writeFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import { basename, join } from 'node:path';
import { parseArgs, promisify } from 'node:util';
import { MiB } from '../../src/shared/limits.ts';
import { bundledNode } from '../lib/bundled-node.ts';
import { freePort } from '../lib/ports.ts';
import { endProcess, memoryOf, versionOf, Workshop, which } from '../lib/programs.ts';
import { chart } from './chart.ts';
import { type Ground, otherBuild, startOurs } from './contenders.ts';
import { prepareGround } from './ground.ts';
import { fixed, median, spread, table } from './report.ts';
import { GiB, type Payload, SHAPES, transfer } from './workloads.ts';

const NEAR = '10.77.0.1';
const FAR = '10.77.0.2';
const LINK = { roundTripMs: 70, bitsPerSecond: 1e9, windowBytes: 4 * MiB };
/** One connection reaches its speed within a second, and would take minutes for the whole file. */
const DIRECT_BYTES = GiB / 2;

/** The sender's congestion control decides what a loss costs: BBR nearly ignores it, and CUBIC, Linux's default, slows down. */
const CASES = [
  { name: 'Plain', scheme: 'http', loss: 0, control: 'cubic' },
  { name: 'TLS', scheme: 'https', loss: 0, control: 'cubic' },
  { name: 'Loss', scheme: 'http', loss: 0.0005, control: 'cubic' },
  { name: 'Loss, BBR', scheme: 'http', loss: 0.0005, control: 'bbr' },
] as const;

interface Contender {
  name: string;
  /** The proxy's process, if there is one. */
  pid?: number;
  /** Resolves with the speed in MB/s. */
  pull(): Promise<number>;
}

interface Row {
  link: string;
  contender: string;
  speeds: number[];
  peakMiB?: number;
}

/** Node has no ioctl. This one is TUNSETIFF, for bare IP packets. */
const NAME_THE_DEVICE = 'import fcntl, struct; fcntl.ioctl(3, 0x400454ca, struct.pack("16sH", b"far", 0x1001))';

const { values: options } = parseArgs({
  options: {
    rounds: { type: 'string', default: '3' },
    /** The size of a pull. It takes no disk. */
    gib: { type: 'string', default: '3' },
    only: { type: 'string', default: '' },
    streams: { type: 'string', default: '8' },
    /** NAME=FOLDER: the build in another checkout, with 8 streams. */
    beside: { type: 'string', multiple: true, default: [] },
    /** Leaves out the direct pull and aria2c. */
    'no-peers': { type: 'boolean', default: false },
    chart: { type: 'string' },
    /** Set for the run inside the namespace. */
    node: { type: 'string' },
  },
});
const otherBuilds = options.beside.map(otherBuild);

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

/** In MB/s. It has to write a file, which is a link to /dev/null. It exits with 0 only once it has every piece. */
async function aria2c({ folder }: Workshop, origin: URL, { file, bytes }: Payload): Promise<number> {
  const target = mkdtempSync(join(folder, 'aria2c-'));
  symlinkSync('/dev/null', join(target, basename(file)));
  const flags = ['-q', '-x8', '-s8', '--no-conf', '--check-certificate=false'];
  const output = ['--dir', target, '--allow-overwrite=true', '--file-allocation=none'];
  const url = new URL(basename(file), origin).href;
  const startedAt = performance.now();
  await promisify(execFile)('aria2c', [...flags, ...output, url], { env: { PATH: process.env.PATH } });
  return bytes / (performance.now() - startedAt) / 1000;
}

async function startContenders(ground: Ground, origin: URL, payload: Payload): Promise<Contender[]> {
  async function curl(url: string, bytes: number): Promise<number> {
    const { speed } = await transfer({ url }, SHAPES.pull, { ...payload, bytes });
    return 1000 * Number(speed);
  }
  async function proxy(name: string, streams: string, bin?: string): Promise<Contender> {
    const { url, child } = await startOurs(ground, origin, { ANKA_PROXY_PULL_STREAMS: streams }, bin);
    return { name, pid: child.pid, pull: () => curl(url, payload.bytes) };
  }

  const contenders: Contender[] = [];
  if (!options['no-peers']) {
    contenders.push({ name: 'direct', pull: () => curl(origin.origin, DIRECT_BYTES) });
    contenders.push({ name: 'aria2c -x8', pull: () => aria2c(ground.workshop, origin, payload) });
  }
  for (const { name, bin } of otherBuilds) contenders.push(await proxy(name, '8', bin));
  for (const streams of options.streams.split(','))
    contenders.push(await proxy(`the proxy, ${streams} streams`, streams));
  return contenders;
}

async function compete(link: string, contenders: Contender[]): Promise<Row[]> {
  const rows: Row[] = contenders.map(({ name }) => ({ link, contender: name, speeds: [] }));
  for (let round = 0; round < Number(options.rounds); round++) {
    for (const [index, { name, pid, pull }] of contenders.entries()) {
      const row = rows[index] as Row;
      const speed = await pull();
      console.error(`${link}, ${name}: ${fixed(speed, 1)} MB/s`);
      row.speeds.push(speed);
      if (pid) row.peakMiB = memoryOf(pid, 'VmHWM');
    }
  }
  return rows;
}

async function measure(): Promise<void> {
  const tun = openLink();
  const { workshop, sandbox, ground, serveFiles } = await prepareGround(options.node, FAR);
  const delayLine = workshop.script(join(import.meta.dirname, 'delay-line.ts'));
  const cases = CASES.filter(({ name }) => new RegExp(options.only).test(name));
  const rows: Row[] = [];
  try {
    const payload = { file: workshop.file(''), bytes: Number(options.gib) * GiB };
    truncateSync(payload.file, payload.bytes);
    for (const { name, scheme, loss, control } of cases) {
      execFileSync('ip', ['route', 'replace', FAR, 'dev', 'far', 'congctl', control]);
      const args = [delayLine, LINK.roundTripMs, LINK.bitsPerSecond, loss].map(String);
      const line = workshop.spawn(ground.node, args, { stdio: ['ignore', 'inherit', 'inherit', tun] });
      const port = await freePort();
      await serveFiles(`0.0.0.0:${port}`, scheme);
      const contenders = await startContenders(ground, new URL(`${scheme}://${FAR}:${port}`), payload);
      rows.push(...(await compete(name, contenders)));
      await endProcess(line);
    }
  } finally {
    await Promise.all([workshop.close(), sandbox.dispose()]);
  }
  console.log(`Node ${versionOf(ground.node)}: median (least-most)\n`);
  report(rows);
}

function report(rows: Row[]): void {
  const linkSpeed = LINK.bitsPerSecond / 8e6;
  const cells = rows.map(({ link, contender, speeds, peakMiB }) => {
    const share = `${fixed((100 * median(speeds)) / linkSpeed, 1)}%`;
    return [link, contender, spread(speeds, 0), share, fixed(peakMiB, 0)];
  });
  console.log(table(['Link', 'Contender', 'MB/s', 'Share of the link', 'Peak MiB'], cells));
  if (!options.chart) return;
  const contenders = [...new Set(rows.map(({ contender }) => contender))];
  const bars = [...new Set(rows.map(({ link }) => link))].map((name) => ({
    name,
    values: rows.filter(({ link }) => link === name).map(({ speeds }) => median(speeds)),
  }));
  writeFileSync(options.chart, chart(contenders, bars));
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
