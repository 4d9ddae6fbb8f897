import { TestRunner } from 'vitest';
import { which } from '../../scripts/lib/programs.ts';

/** Skips the running test unless these programs are installed. skips.js lists such tests at the end of the run. */
export function needs(...programs) {
  const missing = programs.filter((name) => !which(name));
  if (missing.length > 0) TestRunner.getCurrentTest().context.skip(missing.join(' and '));
}
