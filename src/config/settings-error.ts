import { Problem } from '../problem.ts';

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
  readonly errors: Problem[];
  /** Problems that would not have stopped the settings from being used. */
  readonly cautions: Problem[];

  constructor(errors: readonly (Problem | string)[], cautions: readonly (Problem | string)[] = []) {
    super(errors.map((error) => asProblem(error).message).join('\n'));
    this.errors = errors.map(asProblem);
    this.cautions = cautions.map(asProblem);
  }

  has(code: SettingsCode): boolean {
    return this.errors.some((error) => error.code === code);
  }

  /** @deprecated Use `errors`. */
  get problems(): string[] {
    return this.errors.map(({ message }) => message);
  }

  /** @deprecated Use `cautions`. */
  get warnings(): string[] {
    return this.cautions.map(({ message }) => message);
  }
}

/** @deprecated For callers that still write "problem; remedy". */
export function asProblem(given: Problem | string): Problem {
  if (typeof given !== 'string') return given;
  const [problem = '', ...remedy] = given.split('; ');
  return new Problem('invalid', problem, remedy.join('; '));
}
