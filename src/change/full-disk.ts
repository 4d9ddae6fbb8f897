import { codeOf } from '../failure.ts';

/** Skips a write that a change can do without, so that a restart works on a full disk. Returns whether it wrote. */
export function unlessDiskIsFull(write: () => void): boolean {
  try {
    write();
    return true;
  } catch (error) {
    if (codeOf(error) !== 'ENOSPC' && codeOf(error) !== 'EDQUOT') throw error;
    return false;
  }
}
