let pending: Promise<void> | undefined;

/**
 * Resolves when the event loop has handled all the I/O that is ready, for every caller at once. Busy requests then take
 * each step together, and their writes leave back to back; apart, each write has to wake its receiver anew.
 */
export function nextTurn(): Promise<void> {
  pending ??= new Promise((resolve) => {
    setImmediate(() => {
      pending = undefined;
      resolve();
    });
  });
  return pending;
}
