import { statSync } from 'node:fs';
import { INPUT_FILES, type Values } from './definitions.ts';

const POLL_MS = 1000;

/**
 * Calls `changed` when a key or certificate file has changed. Polling, unlike `fs.watch`, also sees a file that is
 * replaced, or a link that is pointed elsewhere. Returns a function that stops it.
 */
export function watchCredentialFiles(values: Values, changed: () => void): () => void {
  const paths = INPUT_FILES.flatMap((name) => values[name] ?? []);
  const snapshot = () => paths.map(versionOf).join();
  let last = snapshot();
  const timer = setInterval(() => {
    const now = snapshot();
    if (now !== last) changed();
    last = now;
  }, POLL_MS).unref();
  return () => clearInterval(timer);
}

function versionOf(path: string): string {
  try {
    const stats = statSync(path);
    // A pipe, as from `<(command)`, can be read only once.
    return stats.isFile() ? `${stats.ino} ${stats.size} ${stats.ctimeMs}` : '';
  } catch {
    return 'unreadable';
  }
}
