// One change at a time. Each process puts down a claim of its own and then looks for others, so two can never both miss
// each other, and a claim whose process has ended is simply ignored.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDiskFull } from '../failure.ts';
import { LIMITS, SECOND } from '../limits.ts';
import { Problem } from '../problem.ts';
import { makeLink, pathsIn, readLink, remove } from './files.ts';
import { findTool, runTool } from './tools.ts';

/** Of two commands that start together, one withdraws well within this. */
const LOCK_RACE_MS = 2 * SECOND;

const PREFIX = 'change.lock';

/** Counted from the state, in /proc/PID/stat. */
const START_TIME_FIELD = 19;

/** The folders that this process has locked. */
const held = new Set<string>();

interface Rival {
  pid: number;
  /** It only completes the restart of a command that may have been killed. */
  isFinishing: boolean;
}

/** Returns a function that releases the lock. Throws if another command holds it, but waits for one that is finishing. */
export async function lock(folder: string): Promise<() => void> {
  if (held.has(folder)) return () => {};
  const release = await claim(folder, process.pid);
  const raceEnd = performance.now() + LOCK_RACE_MS;
  for (let rivals = await rivalsIn(folder); rivals.length > 0; rivals = await rivalsIn(folder)) {
    // Of two that start together, the one with the higher id withdraws. One that stays had the lock before.
    const isRaceOver = performance.now() > raceEnd;
    const winner = rivals.find(({ pid, isFinishing }) => !isFinishing && (pid < process.pid || isRaceOver));
    if (winner) {
      release();
      throw new Problem('locked', `another change is in progress (pid ${winner.pid})`, 'wait for it to end');
    }
    await sleep(LIMITS.pollMs);
  }
  held.add(folder);
  return () => {
    held.delete(folder);
    release();
  };
}

/** A claim is a link, because a link and its text are made in one step. */
export async function claim(
  folder: string,
  pid: number,
  role: 'changing' | 'finishing' = 'changing',
): Promise<() => void> {
  const path = join(folder, `${PREFIX}.${pid}.${role}`);
  const signature = await signatureOf(pid);
  try {
    remove(path);
    makeLink(path, signature);
  } catch (error) {
    // A restart writes nothing, so it has to work on a full disk.
    if (!isDiskFull(error)) throw error;
  }
  return () => discard(path);
}

async function rivalsIn(folder: string): Promise<Rival[]> {
  const rivals: Rival[] = [];
  for (const path of pathsIn(folder).filter((path) => path.startsWith(join(folder, PREFIX)))) {
    const signature = textOf(path);
    const pid = Number.parseInt(signature, 10);
    if (pid === process.pid) continue;
    if (pid > 0 && signature === (await signatureOf(pid)))
      rivals.push({ pid, isFinishing: path.endsWith('finishing') });
    else discard(path);
  }
  return rivals;
}

/** A process's id and start time, because ids are used again. One that has ended has no time, even as a zombie. */
async function signatureOf(pid: number): Promise<string> {
  const startTime = findTool('ps') ? await startTimeByPs(pid) : startTimeByProc(pid);
  return `${pid} ${startTime ?? ''}`;
}

async function startTimeByPs(pid: number): Promise<string | undefined> {
  const { output } = await runTool('ps', ['-o', 'stat=', '-o', 'lstart=', '-p', String(pid)]);
  return /^\s*[^Z\s]\S*\s+(.*)/.exec(output)?.[1];
}

/** For a Linux without `ps`, such as a container. The fields after the program's name begin with the state. */
function startTimeByProc(pid: number): string | undefined {
  const stat = orElse('', () => readFileSync(`/proc/${pid}/stat`, 'utf8'));
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return fields[0] === 'Z' ? undefined : fields[START_TIME_FIELD];
}

// Its owner, or another command, may remove a claim at any moment.
const textOf = (path: string) => orElse('', () => readLink(path));
const discard = (path: string) => orElse(undefined, () => remove(path));

function orElse<T>(fallback: T, work: () => T): T {
  try {
    return work();
  } catch {
    return fallback;
  }
}
