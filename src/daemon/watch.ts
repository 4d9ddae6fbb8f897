import { stat } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../shared/limits.ts';
import { INPUT_FILES, type Values } from '../shared/settings/definitions.ts';

/**
 * Calls `changed` when a key or certificate file has changed. Polling, unlike `fs.watch`, also sees a file that is
 * replaced, or a link that is pointed elsewhere. Resolves once it is watching, with a function that stops it.
 */
export async function watchCredentialFiles(values: Values, changed: () => void): Promise<() => void> {
  const paths = INPUT_FILES.flatMap((name) => values[name] ?? []);
  const snapshot = async () => (await Promise.all(paths.map(versionOf))).join();
  let isStopped = false;
  const poll = async (last: string) => {
    await sleep(LIMITS.filePollMs, undefined, { ref: false });
    const now = await snapshot();
    if (isStopped) return;
    if (now !== last) changed();
    void poll(now);
  };
  void poll(await snapshot());
  return () => {
    isStopped = true;
  };
}

function versionOf(path: string): Promise<string> {
  return stat(path).then(
    // A pipe, as from `<(command)`, can be read only once.
    (stats) => (stats.isFile() ? `${stats.ino} ${stats.size} ${stats.ctimeMs}` : ''),
    () => 'unreadable',
  );
}
