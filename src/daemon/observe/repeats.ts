import { MINUTE } from '../../shared/limits.ts';
import type { Clock } from '../clock.ts';
import type { Logger } from './log.ts';

/** A warning that repeats is counted over this long. */
const REPEAT_WINDOW_MS = MINUTE;

const MAX_KINDS = 100;
const MAX_CASES = 20;

/** One warning, during one window. */
interface Run {
  repeats: number;
  /** Those of the last repeat. */
  fields: object;
  /** The values of `which` that have had their line. */
  cases: Set<string>;
  cancel(): void;
}

/** Logs a warning the first time, and from then on only how often it has come again. */
export class RepeatLog {
  readonly #log: Logger;
  readonly #clock: Clock;
  readonly #runs = new Map<string, Run>();

  constructor(log: Logger, clock: Clock) {
    this.#log = log;
    this.#clock = clock;
  }

  /**
   * Warnings with the same text count as repeats, whatever their fields. But the first few that differ in `which`, such
   * as the route that was refused, each get a line of their own.
   */
  warn(fields: object, text: string, which = ''): void {
    const hasRoom = this.#runs.has(text) || this.#runs.size < MAX_KINDS;
    const message = hasRoom ? text : 'too many different warnings to list';
    const run = this.#runs.get(message);
    if (!run) {
      this.#log.warn(fields, message);
      this.#begin(message, fields, new Set([which]));
    } else if (hasRoom && !run.cases.has(which) && run.cases.size < MAX_CASES) {
      this.#log.warn(fields, message);
      run.cases.add(which);
    } else {
      run.repeats++;
      run.fields = fields;
    }
  }

  /** Logs the counts that are still owed. */
  flush(): void {
    for (const [message, run] of this.#runs) this.#end(message, run);
  }

  #begin(message: string, fields: object, cases: Set<string>): void {
    const cancel = this.#clock.after(REPEAT_WINDOW_MS, () => {
      this.#end(message, run);
      // A warning that is still coming goes on being counted.
      if (run.repeats > 0) this.#begin(message, fields, cases);
    });
    const run: Run = { repeats: 0, fields, cases, cancel };
    this.#runs.set(message, run);
  }

  #end(message: string, { repeats, fields, cancel }: Run): void {
    this.#runs.delete(message);
    cancel();
    if (repeats > 0) this.#log.warn({ ...fields, repeats }, `repeated ${repeats} times: ${message}`);
  }
}
