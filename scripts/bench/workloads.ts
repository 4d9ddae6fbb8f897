import { type ChildProcess, execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { promisify } from 'node:util';
import { MINUTE, MiB } from '../../src/shared/limits.ts';

export const GiB = 2 ** 30;
const RANGE_BYTES = 4 * MiB;

export interface Target {
  url: string;
  /** The proxy, if there is one. */
  child?: ChildProcess;
}

export interface Payload {
  file: string;
  bytes: number;
}

/** `cpu` is in seconds for each GiB, or in microseconds for each small request. */
export type Result = Partial<Record<'speed' | 'cpu' | 'rate' | 'p50' | 'p99', number>>;

export interface Shape {
  origin: 'files' | 'streams';
  /** The arguments of each curl that runs, and the lines that it must print. */
  curls(url: string, payload: Payload): { args: string[]; prints: string }[];
}

const DOWNLOAD = ['-o', '/dev/null', '-w', '%{http_code} %{size_download}\n'];
const pull = (url: string, { file }: Payload, bytes: number, query = '', times = 1) => ({
  args: [...DOWNLOAD, '-r', `0-${bytes - 1}`, `${url}/${basename(file)}${query}`],
  prints: `206 ${bytes}\n`.repeat(times),
});
/** The origin answers with the count of bytes that it got. */
const push = (flags: string[]): Shape => ({
  origin: 'streams',
  curls: (url, { file, bytes }) => [
    { args: [...flags, '-T', file, '-w', ' %{http_code}', `${url}/layer`], prints: `${bytes} 200` },
  ],
});

export const SHAPES = {
  pull: { origin: 'files', curls: (url, payload) => [pull(url, payload, payload.bytes)] },
  '4 pulls': { origin: 'files', curls: (url, payload) => Array(4).fill(pull(url, payload, payload.bytes / 4)) },
  ranges: {
    origin: 'files',
    curls: (url, payload) => [
      pull(url, payload, RANGE_BYTES, `?[1-${payload.bytes / RANGE_BYTES}]`, payload.bytes / RANGE_BYTES),
    ],
  },
  'chunked pull': {
    origin: 'streams',
    curls: (url, { bytes }) => [{ args: [...DOWNLOAD, `${url}/chunked/${bytes}`], prints: `200 ${bytes}\n` }],
  },
  push: push([]),
  'chunked push': push(['-H', 'Transfer-Encoding: chunked']),
} satisfies Record<string, Shape>;

const run = async (command: string, args: string[]) =>
  (await promisify(execFile)(command, args, { timeout: 15 * MINUTE })).stdout;

/** User and system time of all threads. Linux counts it in hundredths of a second. */
function cpuSeconds(child: ChildProcess | undefined): number {
  if (!child) return Number.NaN;
  const fields = readFileSync(`/proc/${child.pid}/stat`, 'utf8').split(') ')[1]?.split(' ') ?? [];
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

/** Throws unless every status and every length is right. */
export async function transfer({ url, child }: Target, shape: Shape, payload: Payload): Promise<Result> {
  const cpuBefore = cpuSeconds(child);
  const startedAt = performance.now();
  await Promise.all(
    shape.curls(url, payload).map(async ({ args, prints }) => {
      const printed = await run('curl', ['-q', '-sSk', '--http1.1', '--noproxy', '*', ...args]);
      if (printed !== prints) throw new Error(`curl ${args.join(' ')} gave ${printed.slice(0, 200)}`);
    }),
  );
  const seconds = (performance.now() - startedAt) / 1000;
  return { speed: payload.bytes / seconds / 1e9, cpu: (cpuSeconds(child) - cpuBefore) / (payload.bytes / GiB) };
}

const MICROSECONDS_IN: Record<string, number> = { us: 1, ms: 1e3, s: 1e6 };

async function wrk(url: string, connections: number, seconds: number): Promise<Result> {
  const output = await run('wrk', ['-t1', `-c${connections}`, `-d${seconds}s`, '--latency', `${url}/small`]);
  if (/Non-2xx|Socket errors/.test(output)) throw new Error(`${url} had errors:\n${output}`);
  const microseconds = (percentile: number) => {
    const [, value, unit] = new RegExp(`${percentile}%\\s+([\\d.]+)(us|ms|s)`).exec(output) ?? [];
    return Number(value) * Number(MICROSECONDS_IN[unit ?? '']);
  };
  return { rate: Number(/Requests\/sec:\s+([\d.]+)/.exec(output)?.[1]), p50: microseconds(50), p99: microseconds(99) };
}

const LOAD_SECONDS = 3;

/** The rate and the cost of small requests from many clients. */
export async function underLoad({ url, child }: Target): Promise<{ rate: number; cpu: number }> {
  const cpuBefore = cpuSeconds(child);
  const { rate = Number.NaN } = await wrk(url, 32, LOAD_SECONDS);
  const cpu = (1e6 * (cpuSeconds(child) - cpuBefore)) / (rate * LOAD_SECONDS);
  return { rate, cpu };
}

/** The rate and the cost under load, and the latency of a lone client. */
export async function smallRequests(target: Target): Promise<Result> {
  const { rate, cpu } = await underLoad(target);
  const { p50, p99 } = await wrk(target.url, 1, 2);
  return { rate, cpu, p50, p99 };
}
