// How evenly transfers share ANKA_PROXY_BANDWIDTH_LIMIT.
import { spawn } from 'node:child_process';
import { basename } from 'node:path';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { open } from '../../src/demo/sandbox/client.ts';
import type { Health } from '../../src/shared/contracts/health.ts';
import { MiB } from '../../src/shared/limits.ts';
import type { RunningProxy } from '../lib/programs.ts';
import type { Payload } from './workloads.ts';

const SECONDS = 10;

/** The MiB/s of each of four transfers over ten seconds, by the bytes that the proxy has passed on. */
export async function ratesUnderLimit(
  { url, ops }: RunningProxy,
  direction: 'pulls' | 'pushes',
  { file }: Payload,
): Promise<number[]> {
  const args = direction === 'pulls' ? [`${url}/${basename(file)}`] : ['-T', file, `${url}/layer`];
  const curls = Array.from({ length: 4 }, () =>
    spawn('curl', ['-q', '-s', '--noproxy', '*', ...args], { stdio: 'ignore' }),
  );
  const bytesAfter = async (seconds: number) => {
    await sleep(seconds * 1000);
    const { transfers } = (await json(await open(`${ops}/health`))) as Health;
    return transfers.toSorted((a, b) => a.id - b.id).map(({ bytes }) => bytes);
  };
  const before = await bytesAfter(1);
  const after = await bytesAfter(SECONDS);
  for (const curl of curls) curl.kill();
  return after.map((bytes, index) => (bytes - Number(before[index])) / MiB / SECONDS);
}
