import type { Problem } from '../shared/problem.ts';
import { EXIT } from '../shared/terminal/inputs.ts';
import { complain } from '../shared/terminal/output.ts';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];

/**
 * Tells `work` of a signal, such as a Ctrl-C, so that it can take its steps back. The process then ends with the work's
 * problem, or at once at a second signal. It ends by `exit`, which kills the programs that were started to end with it.
 */
export async function interruptible<Result extends { problem?: Problem }>(
  work: (interruption: Promise<Error>) => Promise<Result>,
): Promise<Result> {
  let isInterrupted = false;
  let onSignal = () => {};
  const interruption = new Promise<Error>((resolve) => {
    onSignal = () => {
      if (isInterrupted) process.exit(EXIT.failed);
      isInterrupted = true;
      resolve(new Error('it was interrupted'));
    };
  });

  for (const name of SIGNALS) process.on(name, onSignal);
  const result = await work(interruption).finally(() => {
    for (const name of SIGNALS) process.off(name, onSignal);
  });
  if (!isInterrupted || !result.problem) return result;
  complain(result.problem);
  process.exit(EXIT.failed);
}

/** The first signal aborts, so that a change can be taken back. A second one ends the process. */
export function listenForInterruption(): { signal: AbortSignal; stopListening(): void } {
  const controller = new AbortController();
  const stopListening = () => {
    for (const name of SIGNALS) process.off(name, abort);
  };
  const abort = () => {
    stopListening();
    controller.abort(new Error('it was interrupted'));
  };
  for (const name of SIGNALS) process.on(name, abort);
  return { signal: controller.signal, stopListening };
}
