// Finds `anka`, and runs it as an account: with that account's rights and home, and with none of our secrets.
import { type Stats, statSync } from 'node:fs';
import { userInfo } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { asRoot } from '../../shared/os/rights.ts';
import { type Ran, runProgram, SYSTEM_PATH } from '../../shared/os/tools.ts';
import { trustedFolder, trustedProgram } from '../../shared/os/writable.ts';
import { Problem } from '../../shared/problem.ts';
import { environment } from '../../shared/settings/environment.ts';
import { type CliAccount, ownUid, sudoCaller } from './accounts.ts';

/** Anka's installer puts the command here. The PATH of launchd, of a package's script and of SSH lacks it. */
const USUAL_FOLDER = '/usr/local/bin';

const ANYONE_MAY_RUN = 0o111;

/** Our settings, and the variable that would hide the CLI's default registry from us. */
const WITHHELD = /^ANKA_(API_KEY|ROOT_TOKEN|PROXY_|REGISTRY$)/;

/** Throws if there is no CLI that the account may run. */
export async function runAnka(account: CliAccount, args: string[], timeoutMs: number): Promise<Ran> {
  const { name, uid, gid } = account;
  if (uid !== ownUid() && ownUid() !== 0)
    throw new Problem('needs-root', `only root can run the anka CLI of ${name}`, 'use sudo');

  return asRoot(() => {
    const { program, PATH } = findCli(account);
    const options = { name: 'the anka CLI', cwd: '/', endsWithUs: true };
    if (uid === ownUid() && !sudoCaller())
      return runProgram(program, args, timeoutMs, { ...options, env: { ...ownEnvironment(), PATH } });
    // The build is flat, so run-as.js is beside this code.
    const runAs = [join(import.meta.dirname, 'run-as.js'), String(uid), String(gid), PATH, program];
    return runProgram(process.execPath, [...runAs, ...args], timeoutMs, { ...options, env: {} });
  });
}

/** `sudo` keeps the caller's PATH, so only the caller gets what is first on it. Others get what root has installed. */
function findCli({ name, uid }: CliAccount): { program: string; PATH: string } {
  const path = `${environment.PATH ?? ''}:${USUAL_FOLDER}:${SYSTEM_PATH}`;
  const folders = [...new Set(path.split(':'))].filter(isAbsolute);
  const candidates = folders.map((folder) => join(folder, 'anka')).filter(isProgram);
  const [first] = candidates;
  if (!first) throw new Problem('no-cli', `the anka CLI is not on the PATH, nor in ${USUAL_FOLDER}`);

  const isCaller = uid !== 0 && (uid === ownUid() || name === sudoCaller());
  if (isCaller) return { program: first, PATH: folders.join(':') };

  const program = candidates.map(trustedProgram).find(Boolean);
  if (!program)
    throw new Problem('untrusted', `${first} was not run, because an account other than root can replace it`);
  return { program, PATH: folders.flatMap((folder) => trustedFolder(folder) ?? []).join(':') };
}

/** Root gets only Anka's own variables, because one such as BASH_ENV or PYTHONPATH would run other code. */
function ownEnvironment(): NodeJS.ProcessEnv {
  const isRoot = ownUid() === 0;
  const isPassedOn = (name: string) => !WITHHELD.test(name) && (!isRoot || name.startsWith('ANKA_'));
  const env = Object.fromEntries(Object.entries(environment).filter(([name]) => isPassedOn(name)));
  // `su` and `sudo -u` can keep the HOME of another account.
  const { HOME = '' } = environment;
  const isHomeOwn = statIfReadable(HOME)?.uid === ownUid() && (!isRoot || trustedFolder(HOME));
  return { ...env, HOME: isHomeOwn ? HOME : userInfo().homedir };
}

function isProgram(path: string): boolean {
  const stats = statIfReadable(path);
  return Boolean(stats?.isFile() && stats.mode & ANYONE_MAY_RUN);
}

function statIfReadable(path: string): Stats | undefined {
  try {
    return statSync(path);
  } catch {
    return undefined;
  }
}
