import { closeSync, constants, lstatSync, mkdirSync, openSync, renameSync, statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { createStream } from 'rotating-file-stream';
import { codeOf } from '../failure.ts';
import type { Destination } from './log-sink.ts';

export const ROTATION = { megabytes: 10, oldFiles: 4 };

/**
 * The live file keeps its name, so `tail -F` follows it; older ones are `.1` and up. If another tool renames, replaces
 * or removes it, the next line goes to the name again. Throws if the path is unusable.
 */
export function logFile(path: string, { megabytes, oldFiles } = ROTATION): Destination {
  try {
    prepare(path);
  } catch (error) {
    // A full disk may have room again later.
    if (codeOf(error) !== 'ENOSPC' && codeOf(error) !== 'EDQUOT')
      throw new Error(
        `${path} cannot be written (${codeOf(error)}); choose another file, or unset it for standard output`,
      );
  }
  // Unset while the library is opening or rotating.
  let inode: number | undefined;
  return {
    open() {
      prepare(path);
      const opened = inodeOf(path);
      let isFirst = true;
      const name = (index: number | Date) => basename(path) + (index ? `.${index}` : '');
      inode = undefined;
      return createStream(name, { path: dirname(path), size: `${megabytes}M`, rotate: oldFiles, mode: 0o644 })
        .on('rotation', () => {
          inode = undefined;
          isFirst = false;
        })
        .on('open', () => {
          inode = isFirst ? opened : inodeOf(path);
        });
    },
    close: (stream) => stream.end(),
    isStale: () => inode !== undefined && inode !== inodeOf(path),
  };
}

function inodeOf(path: string): number {
  try {
    return statSync(path).ino;
  } catch {
    return -1;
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
  if (!statSync(path).isFile()) throw Object.assign(new Error(), { code: 'not a regular file' });
}
