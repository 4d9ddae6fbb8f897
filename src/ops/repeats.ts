import type { Clock } from '../clock.ts';
import type { Logger } from './log.ts';

const WINDOW_MS = 60_000;
const MAX_KINDS = 100;

interface Run {
  repeats: number;
  fields: object;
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

  /** Warnings with the same text count as the same, whatever their fields. */
  warn(fields: object, text: string): void {
    const message = this.#runs.has(text) || this.#runs.size < MAX_KINDS ? text : 'too many different warnings to list';
    const run = this.#runs.get(message);
    if (run) {
      run.repeats++;
      run.fields = fields;
      return;
    }
    this.#log.warn(fields, message);
    this.#begin(message, fields);
  }

  /** Logs the counts that are still owed. */
  flush(): void {
    for (const message of [...this.#runs.keys()]) this.#end(message);
  }

  #begin(message: string, fields: object): void {
    const cancel = this.#clock.after(WINDOW_MS, () => {
      if (this.#end(message)) this.#begin(message, fields);
    });
    this.#runs.set(message, { repeats: 0, fields, cancel });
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
