import { existsSync } from 'node:fs';
import { codeOf } from '../failure.ts';
import { MiB } from '../limits.ts';
import { formatDuration } from '../units.ts';

/** All that launchd gives a service, and only root can write there. */
export const SYSTEM_PATH = '/usr/bin:/bin:/usr/sbin:/sbin';

export function findTool(name: string): string | undefined {
  return SYSTEM_PATH.split(':')
    .map((folder) => `${folder}/${name}`)
    .find((path) => existsSync(path));
}

/** Runs one of the system's own programs. Rejects only if it cannot be run, or takes too long. */
export async function runTool(
  name: string,
  args: string[],
  timeoutMs = 5000,
): Promise<{ ok: boolean; output: string }> {
  const { execFile } = await import('node:child_process');
  const path = findTool(name);
  if (!path) throw new Error(`${name} is not installed`);
  const options = {
    env: { LC_ALL: 'C' },
    cwd: '/',
    timeout: timeoutMs,
    killSignal: 'SIGKILL',
    maxBuffer: 8 * MiB,
  } as const;
  return new Promise((resolve, reject) => {
    execFile(path, args, options, (error, output) => {
      if (error?.killed) reject(new Error(`${name} took longer than ${formatDuration(timeoutMs)}`));
      else if (error && typeof error.code !== 'number') reject(new Error(`${name} failed: ${codeOf(error)}`));
      else resolve({ ok: !error, output });
    });
  });
}
