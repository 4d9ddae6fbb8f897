import { lstatSync, type Stats } from 'node:fs';
import { resolve } from 'node:path';
import { codeOf } from '../failure.ts';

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

/** The entry itself, even if it is a link. A "path" that is too long, such as a misplaced key, names none. */
export function lstatIfPresent(path: string): Stats | undefined {
  try {
    return lstatSync(path, { throwIfNoEntry: false });
  } catch (error) {
    if (codeOf(error) === 'ENAMETOOLONG') return undefined;
    throw error;
  }
}
