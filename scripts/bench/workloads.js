import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { basename } from 'node:path';
import { promisify } from 'node:util';

export const GiB = 2 ** 30;

const run = async (command, args) => (await promisify(execFile)(command, args, { timeout: 300_000 })).stdout;

/** User and system time of all threads. Linux counts it in hundredths of a second. */
function cpuSeconds(child) {
  if (!child) return Number.NaN;
  const fields = readFileSync(`/proc/${child.pid}/stat`, 'utf8').split(') ')[1].split(' ');
  return (Number(fields[11]) + Number(fields[12])) / 100;
}

/** Runs `streams` curls at once, and throws unless each moved exactly `bytes`. */
export async function transfer({ url, child }, { file, bytes, isPush, streams = 1 }) {
  const path = `/${basename(file)}`;
  const direction = isPush
    ? ['-T', file, '-w', '%{http_code} %{size_upload}']
    : ['-w', '%{http_code} %{size_download}'];
  const args = ['-q', '-sSk', '--http1.1', '--noproxy', '*', '-o', '/dev/null', ...direction, url + path];
  const [cpuBefore, startedAt] = [cpuSeconds(child), performance.now()];
  const results = await Promise.all(Array.from({ length: streams }, () => run('curl', args)));
  const seconds = (performance.now() - startedAt) / 1000;
  if (results.some((result) => result !== `200 ${bytes}`)) throw new Error(`${url}${path} gave ${results}`);
  return { speed: (streams * bytes) / seconds / 1e9, cpu: (cpuSeconds(child) - cpuBefore) / ((streams * bytes) / GiB) };
}

async function wrk(url, connections, seconds) {
  const output = await run('wrk', ['-t1', `-c${connections}`, `-d${seconds}s`, '--latency', `${url}/small`]);
  if (/Non-2xx|Socket errors/.test(output)) throw new Error(`${url} had errors:\n${output}`);
  const microseconds = (percentile) => {
    const [, value, unit] = new RegExp(`${percentile}%\\s+([\\d.]+)(us|ms|s)`).exec(output);
    return value * { us: 1, ms: 1e3, s: 1e6 }[unit];
  };
  return { rate: Number(/Requests\/sec:\s+([\d.]+)/.exec(output)[1]), p50: microseconds(50), p99: microseconds(99) };
}

/** The rate under load, and the latency of a lone client. */
export async function smallRequests({ url }) {
  const { rate } = await wrk(url, 32, 3);
  return { ...(await wrk(url, 1, 2)), rate };
}
