import { hideSecrets } from './secrets.ts';

/**
 * Something that is wrong, in words that are safe to show to anyone: what it is, and what to do about it.
 * It can be thrown, returned or collected. Code decides by `code`, and people read `message`.
 */
export class Problem<Code extends string = string> extends Error {
  readonly code: Code;
  readonly problem: string;
  readonly remedy: string;

  constructor(code: Code, problem: string, remedy = '', options?: ErrorOptions) {
    const safeProblem = hideSecrets(problem);
    const safeRemedy = hideSecrets(remedy);
    super(safeRemedy ? `${safeProblem}; ${safeRemedy}` : safeProblem, options);
    this.code = code;
    this.problem = safeProblem;
    this.remedy = safeRemedy;
  }

  static from(error: unknown): Problem {
    if (error instanceof Problem) return error;
    if (!(error instanceof Error)) return new Problem('internal', String(error));
    return new Problem('internal', error.message, '', { cause: error });
  }

  /** Puts a subject in front of a problem that is the end of a sentence, such as "does not exist". */
  about(subject: string): Problem<Code> {
    return new Problem(this.code, `${subject} ${this.problem}`, this.remedy, { cause: this.cause });
  }
}
