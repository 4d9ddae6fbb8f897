import { resolve } from 'node:path';

/** Taken before root gives up its rights: macOS does not tell an account the name of a folder that it cannot enter. */
const START_FOLDER = (() => {
  try {
    return process.cwd();
  } catch {
    return '.';
  }
})();

/** A path that the operator typed, which may be relative to where the command was started. */
export const absolute = (...path: string[]): string => resolve(START_FOLDER, ...path);
