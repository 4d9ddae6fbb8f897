import { closeSync, constants, lstatSync, mkdirSync, openSync, renameSync, statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { createStream } from 'rotating-file-stream';
import { ROTATION } from '../../shared/contracts/log-lines.ts';
import { codeOf, isDiskFull } from '../../shared/failure.ts';
import { Problem } from '../../shared/problem.ts';
import type { Destination } from './log-sink.ts';

/**
 * The live file keeps its name, so `tail -F` follows it; older ones are `.1` and up. If another tool renames, replaces
 * or removes it, the next line goes to the name again. Throws if the path is unusable.
 */
export function logFile(path: string, { megabytes, oldFiles } = ROTATION): Destination {
  try {
    prepare(path);
  } catch (error) {
    // A full disk may have room again later.
    if (!isDiskFull(error)) {
      const remedy = 'choose another file, or unset it for standard output';
      throw new Problem('unwritable', `${path} cannot be written (${codeOf(error)})`, remedy);
    }
  }
  const name = (index: number | Date) => basename(path) + (index ? `.${index}` : '');
  // While the library is opening or rotating, the name leads to no file or to another, and that is no reason to reopen.
  let isSwitching = true;
  let openInode: number | undefined;
  return {
    open() {
      prepare(path);
      // Taken now, because another tool may rename the file before the library reports that it is open.
      openInode = inodeOf(path);
      isSwitching = true;
      let hasRotated = false;
      return createStream(name, { path: dirname(path), size: `${megabytes}M`, rotate: oldFiles, mode: 0o644 })
        .on('rotation', () => {
          isSwitching = true;
          hasRotated = true;
        })
        .on('open', () => {
          if (hasRotated) openInode = inodeOf(path);
          isSwitching = false;
        });
    },
    close: (stream) => stream.end(),
    isStale: () => !isSwitching && openInode !== inodeOf(path),
  };
}

function inodeOf(path: string): number | undefined {
  try {
    return statSync(path).ino;
  } catch {
    return undefined;
  }
}

function prepare(path: string): void {
  const { O_WRONLY, O_APPEND, O_CREAT, O_NONBLOCK } = constants;
  const touch = () => closeSync(openSync(path, O_WRONLY | O_APPEND | O_CREAT | O_NONBLOCK, 0o644));
  mkdirSync(dirname(path), { recursive: true });
  try {
    touch();
  } catch (error) {
    // newsyslog makes the new file root's, and so does a change of the service's account. The folder is still ours.
    if (codeOf(error) !== 'EACCES' || !lstatSync(path, { throwIfNoEntry: false })?.isFile()) throw error;
    renameSync(path, statSync(path).size > 0 ? `${path}.1` : `${path}.unwritable`);
    touch();
  }
  if (!statSync(path).isFile()) throw new Problem('not a regular file', `${path} is not a regular file`);
}
