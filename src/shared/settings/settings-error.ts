import type { Problem } from '../problem.ts';

/** The codes of the problems that settings can have. */
export type SettingsCode =
  | 'not-set'
  | 'invalid'
  | 'conflict'
  | 'unreadable'
  | 'unwritable'
  | 'port-in-use'
  | 'port-unavailable'
  | 'unknown-setting'
  | 'risky';

/** Every reason why some settings cannot be used. */
export class SettingsError extends Error {
  override name = 'SettingsError';

  /** `cautions` are the problems that would not have stopped the settings from being used. */
  constructor(
    readonly errors: readonly Problem[],
    readonly cautions: readonly Problem[] = [],
  ) {
    super(errors.map(({ message }) => message).join('\n'));
  }

  has(code: SettingsCode): boolean {
    return this.errors.some((error) => error.code === code);
  }
}
