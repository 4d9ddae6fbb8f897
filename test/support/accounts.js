// Real accounts, for the isolated tests alone.
import { execFile, execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';

if (!existsSync('/isolated')) throw new Error('run these tests with `npm run test:isolated`');

/** Test files run side by side, and useradd gives up on a locked file only after a while. */
export function addAccount(name, ...flags) {
  execFileSync('/usr/sbin/useradd', ['--user-group', ...flags, name]);
  const id = (flag) => Number(execFileSync('id', [flag, name]));
  return { name, uid: id('-u'), gid: id('-g') };
}

/** Resolves with what a shell command printed. */
export function shellAs({ uid, gid }, command, ...args) {
  return new Promise((resolve, reject) =>
    execFile('/bin/sh', ['-ec', command, 'sh', ...args], { uid, gid, cwd: '/' }, (error, output) =>
      error ? reject(error) : resolve(output),
    ),
  );
}
