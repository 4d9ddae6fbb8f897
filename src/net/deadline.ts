import { LIMITS } from '../limits.ts';

/**
 * A timeout for something that a server owes us. If the timer itself is late, this machine was asleep, stopped or
 * starved, and the server gets its time again. Returns a function that cancels it.
 */
export function deadline(ms: number, expire: () => void): () => void {
  let timer: NodeJS.Timeout;
  let wasExtended = false;
  const start = () => {
    const dueAt = Date.now() + ms;
    timer = setTimeout(() => {
      const isOurFault = Date.now() - dueAt > LIMITS.clockJumpMs && !wasExtended;
      wasExtended = true;
      if (isOurFault) start();
      // Timers run before I/O, and the answer may be there, unread.
      else timer = setTimeout(expire, 1);
    }, ms);
  };
  start();
  return () => clearTimeout(timer);
}
