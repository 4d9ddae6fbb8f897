import { once } from 'node:events';
import type { Problem } from '../shared/problem.ts';
import { EXIT } from '../shared/terminal/inputs.ts';
import { complain } from '../shared/terminal/output.ts';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];

/**
 * The first signal, such as a Ctrl-C, aborts, so that a command can take its steps back. A second one ends the process by
 * `exit`, which kills the programs that were started to end with it.
 */
export function listenForInterruption(): { signal: AbortSignal; stopListening(): void } {
  const controller = new AbortController();
  const onSignal = () => {
    if (controller.signal.aborted) process.exit(EXIT.failed);
    controller.abort(new Error('it was interrupted'));
  };
  for (const name of SIGNALS) process.on(name, onSignal);
  const stopListening = () => {
    for (const name of SIGNALS) process.off(name, onSignal);
  };
  return { signal: controller.signal, stopListening };
}

/** Tells `work` of a signal. The process then ends with the work's problem. */
export async function interruptible<Result extends { problem?: Problem }>(
  work: (interruption: Promise<Error>) => Promise<Result>,
): Promise<Result> {
  const { signal, stopListening } = listenForInterruption();
  const result = await work(once(signal, 'abort').then(() => signal.reason)).finally(stopListening);
  if (!signal.aborted || !result.problem) return result;
  complain(result.problem);
  process.exit(EXIT.failed);
}
