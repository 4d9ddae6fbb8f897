// A process that root starts to run a program as another account. It takes the same steps as `su`, but needs no login
// shell. `spawn` can set a uid too, but it then drops every group but one, and does not know the account's home.
// Usage: run-as.js UID GID PATH PROGRAM [ARGUMENT...]
import { spawnSync } from 'node:child_process';
import { userInfo } from 'node:os';
import { codeOf } from '../../shared/failure.ts';

/** As a shell's, for a program that it could not run. */
const NOT_RUN = 126;

/** Node's types lack `initgroups`, and make the others optional for the sake of Windows. */
const posix = process as unknown as {
  setgid(gid: number): void;
  initgroups(uid: number, gid: number): void;
  setuid(uid: number): void;
};

const [uid, gid, PATH, program = '', ...args] = process.argv.slice(2);
posix.setgid(Number(gid));
posix.initgroups(Number(uid), Number(gid));
posix.setuid(Number(uid));

const { username, homedir } = userInfo();
const env = { PATH, HOME: homedir, USER: username, LOGNAME: username };
const { status, signal, error } = spawnSync(program, args, { env, stdio: 'inherit' });
if (error) console.error(`${program} could not be started (${codeOf(error)})`);
if (signal) console.error(`${program} was ended by ${signal}`);
process.exitCode = status ?? NOT_RUN;
