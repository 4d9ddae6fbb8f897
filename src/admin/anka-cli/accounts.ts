// Whose CLI a command is about. Each account has its own list of registries.

import { type Account, findAccount } from '../../shared/os/accounts.ts';
import { Problem } from '../../shared/problem.ts';
import { environment } from '../../shared/settings/environment.ts';

export interface CliAccount extends Pick<Account, 'name' | 'uid' | 'gid'> {
  /** This process runs as that account. Under `sudo` that is root, and not the account that typed it. */
  isOwn: boolean;
}

const ownUid = () => process.getuid?.() ?? 0;

/** Without names it is the caller's account, and under `sudo` both root's and the caller's. */
export async function cliAccounts(names: string[] = []): Promise<CliAccount[]> {
  const found = names.length > 0 ? await Promise.all(names.map(namedAccount)) : await callers();
  return found.filter(({ uid }, index) => index === found.findIndex((other) => other.uid === uid));
}

/** The account that typed `sudo`, if this runs as root. */
export const sudoCaller = (): string | undefined => (ownUid() === 0 ? environment.SUDO_USER : undefined);

async function callers(): Promise<CliAccount[]> {
  const uid = ownUid();
  // A process can run under a uid that has no account.
  const name = (await findAccount(String(uid)))?.name ?? String(uid);
  const own = { name, uid, gid: process.getgid?.() ?? 0, isOwn: true };
  const caller = sudoCaller();
  return caller ? [own, await namedAccount(caller)] : [own];
}

async function namedAccount(wanted: string): Promise<CliAccount> {
  const account = wanted ? await findAccount(wanted) : undefined;
  if (!account) throw new Problem('unknown-account', `there is no account named ${wanted}`);
  const { name, uid, gid } = account;
  const isOwn = uid === ownUid();
  if (!isOwn && ownUid() !== 0)
    throw new Problem('needs-root', `only root can run the anka CLI of ${name}`, 'use sudo');
  return { name, uid, gid, isOwn };
}
