import { closeSync, constants, openSync, readSync, statSync } from 'node:fs';
import { codeOf } from '../failure.ts';
import { KiB, LIMITS, MiB } from '../limits.ts';
import { isConfined } from '../os/rights.ts';
import { Problem } from '../problem.ts';

const CHUNK_BYTES = 8 * KiB;

export interface ReadFile {
  bytes: Buffer;
  /** Zero for a pipe. */
  mode: number;
}

/** Reads a file of settings or keys. Errors never hold its contents. Only `mayWait` waits for a pipe's writer. */
export function readSmallFile(path: string, mayWait = true): Buffer {
  let bytes: Buffer;
  try {
    bytes = readUpTo(LIMITS.fileBytes + 1, path, mayWait);
  } catch (error) {
    throw whyUnreadable(codeOf(error)).about(path);
  }
  if (bytes.length > LIMITS.fileBytes)
    throw new Problem('unreadable', `${path} is larger than ${LIMITS.fileBytes / MiB} MiB`, 'check the path');
  return bytes;
}

export function readWithMode(path: string, mayWait: boolean): ReadFile {
  const bytes = readSmallFile(path, mayWait);
  const stats = statSync(path, { throwIfNoEntry: false });
  return { bytes, mode: stats?.isFile() ? stats.mode & 0o777 : 0 };
}

/** Pipes and devices have no size, so this reads until the end instead of asking for it. */
function readUpTo(mostBytes: number, path: string, mayWait: boolean): Buffer {
  const fd = openSync(path, constants.O_RDONLY | (mayWait ? 0 : constants.O_NONBLOCK));
  const chunks: Buffer[] = [];
  try {
    for (let size = 0; size < mostBytes; ) {
      const chunk = Buffer.allocUnsafeSlow(CHUNK_BYTES);
      const count = readSync(fd, chunk);
      if (count === 0) break;
      chunks.push(chunk.subarray(0, count));
      size += count;
    }
  } finally {
    closeSync(fd);
  }
  return Buffer.concat(chunks);
}

function whyUnreadable(code: string): Problem {
  if (code === 'ENOENT' || code === 'ENOTDIR') return new Problem('unreadable', 'does not exist', 'check the path');
  if (code === 'EISDIR') return new Problem('unreadable', 'is a folder', 'name a file');
  if (code !== 'EACCES') return new Problem('unreadable', `cannot be read (${code})`);
  if (!isConfined())
    return new Problem('unreadable', 'cannot be read by this account', 'use sudo, or change its owner');
  const remedy = 'change its owner, or give `install` or `config set` a file that only root can change';
  return new Problem('unreadable', "cannot be read by the service's account", remedy);
}
