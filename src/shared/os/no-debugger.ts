/** On SIGUSR1 Node opens a debugger to every local account, in a process that may hold the key. */
export async function refuseDebugger(): Promise<void> {
  // A listener takes the signal away from Node's own handler.
  process.on('SIGUSR1', () => {});
  // It may be open already, by a signal in the first moments or by NODE_OPTIONS.
  if (process.features.inspector) (await import('node:inspector')).close();
}
