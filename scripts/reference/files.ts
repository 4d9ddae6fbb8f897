// The files in dist/ that are written from the definitions of the commands and the settings.

import { COMPLETION_FILES } from '../../src/admin/commands/completion.ts';
import { defineProgram } from '../../src/cli.ts';
import { NAMES } from '../../src/shared/settings/definitions.ts';
import { VERSION } from '../../src/shared/version.ts';
import { bashCompletion } from './bash.ts';
import { manPage } from './man-page.ts';
import { outlineOf } from './outline.ts';
import { zshCompletion } from './zsh.ts';

export function referenceFiles(program = defineProgram()): Record<string, string> {
  const outline = outlineOf(program);
  return {
    [COMPLETION_FILES.zsh]: zshCompletion(outline),
    [COMPLETION_FILES.bash]: bashCompletion(outline),
    [`${outline.name}.1`]: manPage(outline),
    // A command of another version reads this to learn what the installed program is, and which settings it knows.
    'manifest.json': `${JSON.stringify({ version: VERSION, settings: NAMES }, null, 2)}\n`,
  };
}
