// The log as a file. It is opened by name for each batch of lines, so another tool may rename, replace or remove it.
import { closeSync, constants, existsSync, lstatSync, mkdirSync, openSync, renameSync, statSync } from 'node:fs';
import { appendFile, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { Writable } from 'node:stream';
import { ROTATION, rotatedName } from '../../shared/contracts/log-lines.ts';
import { codeOf, isDiskFull } from '../../shared/failure.ts';
import { Problem } from '../../shared/problem.ts';
import type { OpenStream } from './log-sink.ts';

/** Without O_NONBLOCK, opening a named pipe would wait for a reader. */
const APPEND = constants.O_WRONLY | constants.O_APPEND | constants.O_CREAT | constants.O_NONBLOCK;
const MODE = 0o644;

/** Throws if the path is unusable. */
export function logFile(path: string, mostBytes = ROTATION.bytes): OpenStream {
  try {
    prepare(path);
  } catch (error) {
    // A full disk may have room again later.
    if (!isDiskFull(error)) {
      const remedy = 'choose another file, or unset it for standard output';
      throw new Problem('unwritable', `${path} cannot be written (${codeOf(error)})`, remedy);
    }
  }

  async function append(batch: Buffer): Promise<void> {
    const stats = await stat(path).catch(() => undefined);
    if (stats && stats.size >= mostBytes) rotate(path);
    const write = () => appendFile(path, batch, { flag: APPEND, mode: MODE });
    await write().catch((error: unknown) => {
      if (isDiskFull(error)) throw error;
      prepare(path);
      return write();
    });
  }
  return () => new Writable({ write: (batch, _, done) => append(batch).then(() => done(), done) });
}

/** Each file takes the name of the next older one. The live file keeps its name, so `tail -F` follows it. */
function rotate(path: string): void {
  for (let age = ROTATION.oldFiles; age > 0; age--) {
    const newer = rotatedName(path, age - 1);
    if (existsSync(newer)) renameSync(newer, rotatedName(path, age));
  }
}

/** Makes sure that the path is a regular file to which we may write. */
function prepare(path: string): void {
  const touch = () => closeSync(openSync(path, APPEND, MODE));
  mkdirSync(dirname(path), { recursive: true });
  try {
    touch();
  } catch (error) {
    // newsyslog makes the new file root's, and so does a change of the service's account. The folder is still ours.
    if (codeOf(error) !== 'EACCES' || !lstatSync(path, { throwIfNoEntry: false })?.isFile()) throw error;
    rotate(path);
    touch();
  }
  if (!statSync(path).isFile()) throw new Problem('not a regular file', `${path} is not a regular file`);
}
