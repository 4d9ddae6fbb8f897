import { LIMITS } from '../shared/limits.ts';

export interface Clock {
  /** Milliseconds from an arbitrary start. Never runs backwards, and includes time spent asleep. */
  now(): number;
  /** Returns a function that cancels the call. */
  after(ms: number, call: () => void): () => void;
}

/**
 * A monotonic clock may stand still while the Mac sleeps, and the wall clock may be set back. So count monotonic time
 * and add the wall clock's forward jumps. Mistaking a clock change for sleep costs one early renewal.
 */
export function createClock(monotonic = () => performance.now(), wall = () => Date.now()): Clock {
  let offset = wall() - monotonic();
  let slept = 0;
  return {
    now() {
      const time = monotonic();
      const jump = wall() - time - offset;
      offset += jump;
      if (jump > LIMITS.clockJumpMs) slept += jump;
      return time + slept;
    },
    after(ms, call) {
      // Node prints a warning for a time that has passed.
      const timer = setTimeout(call, Math.max(ms, 0));
      return () => clearTimeout(timer);
    },
  };
}

let pendingTurn: Promise<void> | undefined;

/**
 * Resolves when the event loop has handled all the I/O that is ready, for every caller at once. Busy requests then take
 * each step together, and their writes leave back to back; apart, each write has to wake its receiver anew.
 */
export function nextTurn(): Promise<void> {
  pendingTurn ??= new Promise((resolve) => {
    setImmediate(() => {
      pendingTurn = undefined;
      resolve();
    });
  });
  return pendingTurn;
}
