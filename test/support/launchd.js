import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { tempFolder } from './world.js';

/** A `launchctl` double, as a PATH for commands and as a function. */
export function fakeLaunchd(initial = {}) {
  const folder = tempFolder();
  const [stateFile, command] = [join(folder, 'state.json'), join(folder, 'launchctl')];
  const double = join(import.meta.dirname, 'launchctl-double.js');
  writeFileSync(stateFile, JSON.stringify({ hasGui: true, disabled: [], jobs: {}, calls: [], ...initial }));
  writeFileSync(command, `#!/bin/sh\nexec '${process.execPath}' '${double}' '${stateFile}' "$@"\n`, { mode: 0o755 });
  const state = () => JSON.parse(readFileSync(stateFile, 'utf8'));

  onTestFinished(() => {
    for (const { pid } of Object.values(state().jobs)) {
      try {
        process.kill(pid, 'SIGKILL');
      } catch {
        // It has already ended.
      }
    }
  });
  const PATH = `${folder}:/usr/bin:/bin`;
  const run = (args) =>
    new Promise((resolve) =>
      execFile(command, args, { env: { PATH } }, (error, output) => resolve({ status: error?.code ?? 0, output })),
    );
  return { PATH, run, state };
}
