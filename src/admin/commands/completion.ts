import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { EXIT } from '../../shared/terminal/inputs.ts';
import { COMPLETION_FILES, type Shell } from './definitions/shells.ts';

/** The build has written the scripts beside this code. */
export async function run(_: unknown, [shell]: string[]): Promise<number> {
  process.stdout.write(readFileSync(join(import.meta.dirname, COMPLETION_FILES[shell as Shell])));
  return EXIT.ok;
}
