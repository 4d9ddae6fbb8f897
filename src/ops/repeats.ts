import type { Clock } from '../clock.ts';
import { LIMITS } from '../limits.ts';
import type { Logger } from './log.ts';

const MAX_KINDS = 100;
const MAX_CASES = 20;

interface Run {
  repeats: number;
  fields: object;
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

  /** Warnings with the same text count as the same, whatever their fields, but for the first few that differ in `which`. */
  warn(fields: object, text: string, which = ''): void {
    const message = this.#runs.has(text) || this.#runs.size < MAX_KINDS ? text : 'too many different warnings to list';
    const run = this.#runs.get(message);
    if (run && (run.cases.has(which) || run.cases.size >= MAX_CASES || message !== text)) {
      run.repeats++;
      run.fields = fields;
      return;
    }
    this.#log.warn(fields, message);
    if (run) run.cases.add(which);
    else this.#begin(message, fields, new Set([which]));
  }

  /** Logs the counts that are still owed. */
  flush(): void {
    for (const message of [...this.#runs.keys()]) this.#end(message);
  }

  #begin(message: string, fields: object, cases: Set<string>): void {
    const cancel = this.#clock.after(LIMITS.repeatWindowMs, () => {
      if (this.#end(message)) this.#begin(message, fields, cases);
    });
    this.#runs.set(message, { repeats: 0, fields, cases, cancel });
  }

  #end(message: string): boolean {
    const run = this.#runs.get(message);
    this.#runs.delete(message);
    run?.cancel();
    if (run?.repeats)
      this.#log.warn({ ...run.fields, repeats: run.repeats }, `repeated ${run.repeats} times: ${message}`);
    return Boolean(run?.repeats);
  }
}
