// Finds `anka`, and runs it as an account: with that account's rights and home, and with none of our secrets.
import { statSync } from 'node:fs';
import { userInfo } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { asRoot } from '../../shared/os/rights.ts';
import { type Ran, runProgram, SYSTEM_PATH } from '../../shared/os/tools.ts';
import { trustedFolder, trustedProgram } from '../../shared/os/writable.ts';
import { Problem } from '../../shared/problem.ts';
import { environment } from '../../shared/settings/environment.ts';
import { type CliAccount, sudoCaller } from './accounts.ts';

/** Anka's installer puts the command here. The PATH of launchd, of a package's script and of SSH lacks it. */
const USUAL_FOLDER = '/usr/local/bin';

const ANYONE_MAY_RUN = 0o111;

/** Our settings, and the variable that would hide the CLI's default registry from us. */
const WITHHELD = /^ANKA_(API_KEY|ROOT_TOKEN|PROXY_|REGISTRY$)/;

export type Launch = (args: string[], timeoutMs: number) => Promise<Ran>;

interface Found {
  program: string;
  PATH: string;
}

export function launcherFor(account: CliAccount): Launch {
  const { program, PATH } = asRoot(() => findCli(account));
  const options = { name: 'the anka CLI', cwd: '/', endsWithUs: true };
  if (account.isOwn) {
    const env = { ...asRoot(() => ownEnvironment(account)), PATH };
    return (args, timeoutMs) => asRoot(() => runProgram(program, args, timeoutMs, { ...options, env }));
  }
  // The build is flat, so that file is beside this code.
  const runAs = [join(import.meta.dirname, 'run-as.js'), String(account.uid), String(account.gid), PATH, program];
  return (args, timeoutMs) =>
    asRoot(() => runProgram(process.execPath, [...runAs, ...args], timeoutMs, { ...options, env: {} }));
}

/** The user who typed the command gets what their shell would run. Root and others get only what root has installed. */
function findCli(account: CliAccount): Found {
  const path = `${environment.PATH ?? ''}:${USUAL_FOLDER}:${SYSTEM_PATH}`;
  const folders = [...new Set(path.split(':'))].filter(isAbsolute);
  const candidates = folders.map((folder) => join(folder, 'anka')).filter(isProgram);
  const [first] = candidates;
  if (!first) throw new Problem('no-cli', `the anka CLI is not on the PATH, nor in ${USUAL_FOLDER}`);

  const typedTheCommand = account.uid !== 0 && (account.isOwn || account.name === sudoCaller());
  if (typedTheCommand) return { program: first, PATH: folders.join(':') };

  const program = candidates.map(trustedProgram).find(Boolean);
  if (!program)
    throw new Problem('untrusted', `${first} was not run, because an account other than root can replace it`);
  return { program, PATH: folders.flatMap((folder) => trustedFolder(folder) ?? []).join(':') };
}

function isProgram(path: string): boolean {
  try {
    const stats = statSync(path);
    return stats.isFile() && Boolean(stats.mode & ANYONE_MAY_RUN);
  } catch {
    return false;
  }
}

/** `sudo` on macOS keeps the caller's HOME, in which the CLI would leave files that its owner cannot change. */
function ownEnvironment({ uid }: CliAccount): NodeJS.ProcessEnv {
  const env = Object.fromEntries(Object.entries(environment).filter(([name]) => !WITHHELD.test(name)));
  const isHomeOwn = !sudoCaller() && ownerOf(env.HOME) === uid;
  return isHomeOwn ? env : { ...env, HOME: userInfo().homedir };
}

function ownerOf(path = ''): number | undefined {
  try {
    return statSync(path).uid;
  } catch {
    return undefined;
  }
}
