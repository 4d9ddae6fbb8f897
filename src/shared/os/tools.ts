// Outside programs are run here, each with a time limit, and with no more rights than this process has at that moment.
import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import type { Readable } from 'node:stream';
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

export interface RunOptions {
  env?: NodeJS.ProcessEnv;
  cwd?: string;
  /** What messages call the program. By default that is its file's name. */
  name?: string;
  mostOutputBytes?: number;
  /** Then a daemon that the program leaves behind cannot keep us waiting by holding its standard error open. */
  ignoresErrors?: boolean;
  /** It is killed if this process ends first. */
  endsWithUs?: boolean;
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
 * Resolves with any exit status. Otherwise it rejects with a Problem whose code is `timed-out`, `too-much-output`,
 * `ended` for a signal, `stuck`, or the system's reason for not starting it, such as `ENOENT`.
 */
export async function runProgram(
  path: string,
  args: string[],
  timeoutMs: number,
  options: RunOptions = {},
): Promise<Ran> {
  const { env, cwd, name = basename(path), mostOutputBytes = MOST_OUTPUT_BYTES, ignoresErrors, endsWithUs } = options;
  if ([...stuck.values()].filter((other) => other === path).length >= MOST_STUCK)
    throw new Problem('stuck', `earlier runs of ${name} hang, and cannot be killed`);

  // In a process group of its own, a Ctrl-C does not reach it, and a whole pipeline can be killed.
  const child = spawnConfined((identity) =>
    spawn(path, args, {
      env,
      cwd,
      detached: true,
      stdio: ['ignore', 'pipe', ignoresErrors ? 'ignore' : 'pipe'],
      ...identity,
    }),
  );
  const kill = () => killGroupOf(child);
  if (endsWithUs) process.once('exit', kill);
  child.once('close', () => stuck.delete(child));

  let timer: NodeJS.Timeout | undefined;
  return new Promise<Ran>((resolve, reject) => {
    // This does not wait for the end, because a program that hangs in the kernel cannot be killed.
    const abandon = (code: string, what: string) => {
      reject(new Problem(code, `${name} ${what}`));
      stuck.set(child, path);
      kill();
      child.unref();
      child.stdout?.destroy();
      child.stderr?.destroy();
    };
    const onTooMuch = () => abandon('too-much-output', `printed more than ${formatBytes(mostOutputBytes)}`);
    const output = collect(child.stdout, mostOutputBytes, onTooMuch);
    const errors = collect(child.stderr, mostOutputBytes, onTooMuch);
    timer = setTimeout(abandon, timeoutMs, 'timed-out', `did not finish within ${formatDuration(timeoutMs)}`);
    child.on('error', (error) => reject(new Problem(codeOf(error), `${name} could not be started (${codeOf(error)})`)));
    child.on('close', (status, signal) => {
      if (status === null) return reject(new Problem('ended', `${name} was ended by ${signal}`));
      const outputBytes = Buffer.concat(output);
      resolve({ status, outputBytes, output: outputBytes.toString(), errors: Buffer.concat(errors).toString() });
    });
  }).finally(() => {
    clearTimeout(timer);
    process.off('exit', kill);
  });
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
