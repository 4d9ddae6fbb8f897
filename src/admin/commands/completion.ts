import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Argument, type Command } from 'commander';
import { EXIT } from '../../shared/terminal/inputs.ts';
import { command } from '../../shared/terminal/program.ts';

/** The file in dist/ that holds each shell's completion. */
export const COMPLETION_FILES = { zsh: '_anka-auth-proxy', bash: 'anka-auth-proxy.bash' } as const;

type Shell = keyof typeof COMPLETION_FILES;

export function defineCompletion(program: Command): void {
  const completion = command(program, 'completion', "print a shell's completion script", run);
  completion.addArgument(new Argument('<shell>', 'which shell').choices(Object.keys(COMPLETION_FILES)));
}

/** The build has written the scripts beside this code. */
async function run(_: unknown, [shell]: string[]): Promise<number> {
  process.stdout.write(readFileSync(join(import.meta.dirname, COMPLETION_FILES[shell as Shell])));
  return EXIT.ok;
}
