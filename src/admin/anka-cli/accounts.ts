// Chooses whose CLI a command is about. Each account has its own list of registries.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { type Account, findAccount } from '../../shared/os/accounts.ts';
import { asRoot } from '../../shared/os/rights.ts';
import { runTool } from '../../shared/os/tools.ts';
import { Problem } from '../../shared/problem.ts';
import { environment } from '../../shared/settings/environment.ts';

export type CliAccount = Pick<Account, 'name' | 'uid' | 'gid'>;

export const ownUid = (): number => process.getuid?.() ?? 0;

/** The account that typed `sudo`, if this runs as root. */
export const sudoCaller = (): string | undefined => (ownUid() === 0 ? environment.SUDO_USER : undefined);

/** Without names it is the caller's account, and under `sudo` both root's and the caller's. */
export async function cliAccounts(names: string[] = []): Promise<CliAccount[]> {
  const found = names.length > 0 ? await Promise.all(names.map(namedAccount)) : await callers();
  return found.filter(({ uid }, index) => index === found.findIndex((other) => other.uid === uid));
}

/** The accounts other than `known` that have used Anka, as `~/.anka` shows. */
export async function otherAnkaUsers(known: CliAccount[]): Promise<CliAccount[]> {
  const users = (await listHomes()).filter(({ home }) => asRoot(() => existsSync(join(home, '.anka'))));
  const accounts = await Promise.all(users.map(({ name }) => namedAccount(name)));
  return accounts.filter(({ uid }) => !known.some((account) => account.uid === uid));
}

/** macOS lists its local accounts only, and gives root a second home, which is a link to the first. */
export async function listHomes(): Promise<{ name: string; home: string }[]> {
  const isMac = process.platform === 'darwin';
  const listing = isMac ? runTool('dscl', ['.', '-list', '/Users', 'NFSHomeDirectory']) : runTool('getent', ['passwd']);
  const line = isMac ? /^(\S+) +(\/.*?)(?: \/.*)?$/gm : /^([^:\n]+):.*:(\/[^:\n]*):[^:\n]*$/gm;
  return [...(await listing).output.matchAll(line)].map(([, name = '', home = '']) => ({ name, home }));
}

async function callers(): Promise<CliAccount[]> {
  const uid = ownUid();
  // A process can run under a uid that has no account.
  const own = (await findAccount(String(uid))) ?? { name: String(uid), uid, gid: process.getgid?.() ?? 0 };
  const caller = sudoCaller();
  return caller ? [own, await namedAccount(caller)] : [own];
}

async function namedAccount(name: string): Promise<CliAccount> {
  const account = name ? await findAccount(name) : undefined;
  if (!account) throw new Problem('unknown-account', `there is no account named ${name}`);
  return account;
}
