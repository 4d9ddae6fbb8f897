import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import type { Readable } from 'node:stream';
import { codeOf } from '../failure.ts';
import { LIMITS, MiB } from '../limits.ts';
import { formatDuration } from '../units.ts';

/** All that launchd gives a service, and only root can write there. */
export const SYSTEM_PATH = '/usr/bin:/bin:/usr/sbin:/sbin';

export function findTool(name: string): string | undefined {
  return SYSTEM_PATH.split(':')
    .map((folder) => `${folder}/${name}`)
    .find((path) => existsSync(path));
}

export interface Ran {
  status: number;
  output: string;
  errors: string;
}

/** Runs one of the system's own programs. Rejects only if it cannot be run, or takes too long. */
export async function runTool(name: string, args: string[], timeoutMs = LIMITS.toolMs): Promise<Ran> {
  const path = findTool(name);
  if (!path) throw new Error(`${name} is not installed`);
  return runProgram(path, args, timeoutMs, { env: { LC_ALL: 'C' }, cwd: '/' });
}

/** Programs that outlived their limit, and that the kernel has not let die. */
const stuck = new Map<ChildProcess, string>();
const MOST_STUCK = 4;

/** The limit does not wait for the kill, because a program that hangs in the kernel cannot be killed. */
export function runProgram(path: string, args: string[], timeoutMs: number, options: SpawnOptions = {}): Promise<Ran> {
  const name = basename(path);
  return new Promise((resolve, reject) => {
    if ([...stuck.values()].filter((other) => other === path).length >= MOST_STUCK)
      throw new Error(`earlier runs of ${name} hang, and cannot be killed`);
    // In a process group of its own, out of the reach of a Ctrl-C.
    const child = spawn(path, args, { ...options, detached: true, stdio: ['ignore', 'pipe', 'pipe'] });
    const timer = setTimeout(() => {
      reject(new Error(`${name} took longer than ${formatDuration(timeoutMs)}`));
      stuck.set(child, path);
      child.kill('SIGKILL');
      child.unref();
      for (const stream of [child.stdout, child.stderr]) stream?.destroy();
    }, timeoutMs);
    const [output, errors] = [collect(child.stdout), collect(child.stderr)];
    child.on('error', (error) => {
      reject(Object.assign(new Error(`${name} failed: ${codeOf(error)}`), { code: codeOf(error) }));
    });
    child.on('close', (status, signal) => {
      clearTimeout(timer);
      stuck.delete(child);
      if (signal) reject(Object.assign(new Error(`${name} was ended by ${signal}`), { code: 'ended' }));
      else resolve({ status: status ?? 1, output: output(), errors: errors() });
    });
  });
}

const MOST_OUTPUT = 8 * MiB;

function collect(stream: Readable | null): () => string {
  let text = '';
  stream?.setEncoding('utf8').on('data', (more) => {
    if (text.length < MOST_OUTPUT) text += more;
  });
  return () => text;
}
