import { CommanderError } from 'commander';
import { codeOf } from '../failure.ts';
import { isConfined } from '../os/rights.ts';
import type { SettingsError } from '../settings/sources.ts';
import { EXIT } from './inputs.ts';
import { complain, warn } from './output.ts';

/**
 * Prints what a command has thrown, and returns the exit code. It goes by the error's name, because the build gives each
 * command its own copy of the error classes.
 */
export function reportError(error: Error): number {
  if (error instanceof CommanderError) return error.exitCode === 0 ? EXIT.ok : EXIT.usage;
  if (error.name === 'SettingsError') {
    const { cautions, errors } = error as SettingsError;
    for (const caution of cautions) warn(caution);
    for (const problem of errors) complain(problem);
    return EXIT.settings;
  }
  const remedy = isConfined() ? "; that path is used with the rights of the service's account" : '; use sudo';
  complain(error.message + (codeOf(error) === 'EACCES' ? remedy : ''));
  return error.name === 'UsageError' ? EXIT.usage : EXIT.failed;
}
