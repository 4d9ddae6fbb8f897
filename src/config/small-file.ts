import { closeSync, constants, openSync, readSync } from 'node:fs';
import { codeOf } from '../failure.ts';
import { LIMITS, MiB } from '../limits.ts';
import { isConfined } from '../system/rights.ts';

const READ_PROBLEMS: Record<string, string> = {
  ENOENT: 'does not exist; check the path',
  ENOTDIR: 'does not exist; check the path',
  EISDIR: 'is a folder; name a file',
};

/** Reads a file of settings or keys. Errors never hold its contents. Only `mayWait` waits for a pipe's writer. */
export function readSmallFile(path: string, mayWait = true): Buffer {
  const buffer = Buffer.allocUnsafeSlow(LIMITS.fileBytes + 1);
  let size = 0;
  try {
    // Read up to the limit instead of asking for the size, which pipes and devices do not have.
    const fd = openSync(path, constants.O_RDONLY | (mayWait ? 0 : constants.O_NONBLOCK));
    try {
      for (let read = -1; read !== 0 && size < buffer.length; size += read) {
        read = readSync(fd, buffer, size, buffer.length - size, null);
      }
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    throw new Error(`${path} ${whyUnreadable(codeOf(error))}`);
  }
  if (size > LIMITS.fileBytes) throw new Error(`${path} is larger than ${LIMITS.fileBytes / MiB} MiB; check the path`);
  return Buffer.from(buffer.subarray(0, size));
}

function whyUnreadable(code: string): string {
  if (code !== 'EACCES') return READ_PROBLEMS[code] ?? `cannot be read (${code})`;
  return isConfined()
    ? "cannot be read by the service's account; change its owner, or give `install` or `config set` a file that only root can change"
    : 'cannot be read by this account; use sudo, or change its owner';
}
