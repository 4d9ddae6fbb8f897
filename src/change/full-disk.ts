import { codeOf } from '../failure.ts';

/** For what a change can do without. A restart has to work on a full disk. Returns whether it was written. */
export function unlessDiskIsFull(write: () => void): boolean {
  try {
    write();
    return true;
  } catch (error) {
    if (codeOf(error) !== 'ENOSPC' && codeOf(error) !== 'EDQUOT') throw error;
    return false;
  }
}
