// Outside programs are run here, each with a time limit, and with no more rights than this process has at that moment.
import { type ChildProcess, execFileSync, type StdioOptions, spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import type { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { codeOf } from '../failure.ts';
import { MiB, SECOND } from '../limits.ts';
import { Problem } from '../problem.ts';
import { formatBytes, formatDuration } from '../units.ts';
import { asRoot, spawnConfined } from './rights.ts';

/** For `id`, `ps`, `scutil` and the like. */
const TOOL_MS = 5 * SECOND;

/** All that launchd gives a service, and only root can write there. */
export const SYSTEM_PATH = '/usr/bin:/bin:/usr/sbin:/sbin';

/** The system's tools print for us to parse, so their language is fixed. */
const TOOL_OPTIONS = { env: { LC_ALL: 'C' }, cwd: '/' };

const MOST_OUTPUT_BYTES = 8 * MiB;

/** Programs that we have killed, and that the kernel has not let die, with their paths. */
const stuck = new Map<ChildProcess, string>();
const MOST_STUCK = 4;

interface RunOptions {
  env?: NodeJS.ProcessEnv;
  cwd?: string;
  /** What messages call the program. By default that is its file's name. */
  name?: string;
  mostOutputBytes?: number;
  /** Its standard error goes nowhere. */
  ignoresErrors?: boolean;
  /** It is killed if this process ends first. */
  endsWithUs?: boolean;
  /** What it leaves running in its process group is killed. A daemon, which leaves that group, stays. */
  endsItsChildren?: boolean;
  /** Kills it. */
  signal?: AbortSignal;
}

export interface Ran {
  status: number;
  output: string;
  outputBytes: Buffer;
  errors: string;
}

export function findTool(name: string): string | undefined {
  return SYSTEM_PATH.split(':')
    .map((folder) => `${folder}/${name}`)
    .find((path) => existsSync(path));
}

function pathOfTool(name: string): string {
  const path = findTool(name);
  if (!path) throw new Problem('ENOENT', `${name} is not installed`);
  return path;
}

/** `runProgram` for one of the system's own programs, which is never looked for on the caller's PATH. */
export async function runTool(name: string, args: string[], timeoutMs = TOOL_MS): Promise<Ran> {
  return runProgram(pathOfTool(name), args, timeoutMs, TOOL_OPTIONS);
}

/** For a step of a change, which nothing else may overtake. Throws unless the tool succeeds. */
export function runToolSync(name: string, args: string[], timeout: number): void {
  const options = { ...TOOL_OPTIONS, stdio: 'pipe', timeout } as const;
  spawnConfined((identity) => execFileSync(pathOfTool(name), args, { ...options, ...identity }));
}

/**
 * Resolves when the program exits, with any status. Otherwise it rejects with a Problem whose code is `timed-out`,
 * `too-much-output`, `ended` for a signal, `stuck`, or the system's reason for not starting it, such as `ENOENT`.
 */
export async function runProgram(
  path: string,
  args: string[],
  timeoutMs: number,
  options: RunOptions = {},
): Promise<Ran> {
  const { env, cwd, signal, name = basename(path), mostOutputBytes = MOST_OUTPUT_BYTES } = options;
  if ([...stuck.values()].filter((other) => other === path).length >= MOST_STUCK)
    throw new Problem('stuck', `earlier runs of ${name} hang, and cannot be killed`);

  // In a process group of its own, a Ctrl-C does not reach it, and a whole pipeline can be killed.
  const stdio: StdioOptions = ['ignore', 'pipe', options.ignoresErrors ? 'ignore' : 'pipe'];
  const child = spawnConfined((identity) => spawn(path, args, { env, cwd, stdio, detached: true, ...identity }));
  const kill = () => killGroupOf(child);
  if (options.endsWithUs) process.once('exit', kill);
  signal?.addEventListener('abort', kill);

  let timer: NodeJS.Timeout | undefined;
  return new Promise<Ran>((resolve, reject) => {
    // This does not wait for the end, because a program that hangs in the kernel cannot be killed.
    const abandon = (code: string, what: string) => {
      reject(new Problem(code, `${name} ${what}`));
      if (child.exitCode === null && child.signalCode === null) stuck.set(child, path);
      kill();
    };
    const onTooMuch = () => abandon('too-much-output', `printed more than ${formatBytes(mostOutputBytes)}`);
    const output = collect(child.stdout, mostOutputBytes, onTooMuch);
    const errors = collect(child.stderr, mostOutputBytes, onTooMuch);
    timer = setTimeout(abandon, timeoutMs, 'timed-out', `did not finish within ${formatDuration(timeoutMs)}`);
    child.on('error', (error) => reject(new Problem(codeOf(error), `${name} could not be started (${codeOf(error)})`)));
    child.on('exit', async (status, endedBy) => {
      stuck.delete(child);
      if (options.endsItsChildren) kill();
      await readPendingOutput();
      if (status === null) return reject(new Problem('ended', `${name} was ended by ${endedBy}`));
      const outputBytes = Buffer.concat(output);
      resolve({ status, outputBytes, output: outputBytes.toString(), errors: Buffer.concat(errors).toString() });
    });
  }).finally(() => {
    clearTimeout(timer);
    process.off('exit', kill);
    signal?.removeEventListener('abort', kill);
    child.unref();
    child.stdout?.destroy();
    child.stderr?.destroy();
  });
}

/**
 * A child that a program leaves behind may hold its pipes open for ever, so their end cannot be waited for. All that the
 * program wrote is in them by its exit, and the event loop reads that between two of its turns.
 */
async function readPendingOutput(): Promise<void> {
  await nextTurn();
  await nextTurn();
}

/** Returns a list that fills as the program prints. */
function collect(stream: Readable | null, mostBytes: number, onTooMuch: () => void): Buffer[] {
  const chunks: Buffer[] = [];
  let size = 0;
  stream?.on('data', (chunk: Buffer) => {
    chunks.push(chunk);
    size += chunk.length;
    if (size > mostBytes) onTooMuch();
  });
  return chunks;
}

function killGroupOf({ pid }: ChildProcess): void {
  try {
    // It may have been started with more rights than this process has by now.
    if (pid) asRoot(() => process.kill(-pid, 'SIGKILL'));
  } catch {
    // It has ended by itself.
  }
}
