/**
 * Collects all garbage of the calling thread, through V8's `--expose-gc`. If V8 changes that, the proxy uses 2 MiB more.
 * The watchdog's thread gets this function as text, so it can use nothing but its argument.
 */
export function collectGarbage(load: NodeJS.Require): void {
  load('node:v8').setFlagsFromString('--expose-gc');
  load('node:vm').runInNewContext('globalThis.gc')?.({ type: 'major', execution: 'sync', flavor: 'last-resort' });
}
