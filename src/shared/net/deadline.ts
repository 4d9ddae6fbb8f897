import { LIMITS } from '../limits.ts';

/**
 * A timeout for something that a server owes us. If the timer itself is late, this machine was asleep, stopped or
 * starved, and the server gets its time once more. Returns a function that cancels it.
 */
export function deadline(ms: number, expire: () => void): () => void {
  let timer: NodeJS.Timeout;

  function start(mayExtend: boolean): void {
    const dueAt = Date.now() + ms;
    timer = setTimeout(() => {
      const isTimerLate = Date.now() - dueAt > LIMITS.clockJumpMs;
      if (isTimerLate && mayExtend) return start(false);
      // Timers run before I/O, so the answer may be there, unread. One more turn of the event loop reads it.
      timer = setTimeout(expire, 1);
    }, ms);
  }

  start(true);
  return () => clearTimeout(timer);
}
