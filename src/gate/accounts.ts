import type { Socket } from 'node:net';
import { ACCOUNTS_SETTING, type Settings } from '../config/settings.ts';
import type { Grant } from '../config/values.ts';
import { Failure, messageOf } from '../failure.ts';
import { type Account, findAccount, groupExists } from '../system/accounts.ts';
import { findTool } from '../system/tools.ts';
import { type Access, LEVELS } from './policy.ts';
import { SocketOwners } from './socket-owners.ts';

export type Identity = Pick<Account, 'name' | 'uid' | 'groups'>;

/** How long a change to an account's groups may go unnoticed. */
const REMEMBER_MS = 10_000;

const RUN_AS_ROOT = 'run the service as root, with `sudo anka-auth-proxy install --run-as root`';

/** Tells which local account is calling. */
export class Accounts {
  readonly #owners: SocketOwners;
  readonly #known = new Map<number, Promise<Identity>>();

  constructor(lookUpMs: number) {
    this.#owners = new SocketOwners(lookUpMs);
  }

  async identify(socket: Socket): Promise<Identity | Failure> {
    const unknown = "the caller's account cannot be found";
    try {
      const uid = await this.#owners.ownerOf(socket);
      if (uid !== undefined) return await this.#describe(uid);
      return new Failure('refused', unknown, process.geteuid?.() === 0 ? 'connect again' : RUN_AS_ROOT);
    } catch (error) {
      return new Failure(
        'refused',
        `${unknown} (${messageOf(error)})`,
        'connect again, or see `anka-auth-proxy doctor`',
      );
    }
  }

  #describe(uid: number): Promise<Identity> {
    let identity = this.#known.get(uid);
    if (!identity) {
      identity = findAccount(String(uid)).then((account) => account ?? { name: String(uid), uid, groups: [] });
      this.#known.set(uid, identity);
      setTimeout(() => this.#known.delete(uid), REMEMBER_MS).unref();
    }
    return identity;
  }
}

/** The highest level of any entry that names the account or one of its groups. */
export function accessOf({ name, uid, groups }: Identity, grants: Grant[]): Access | undefined {
  const own = grants.filter((grant) =>
    grant.isGroup ? groups.includes(grant.name) : grant.name === name || grant.name === String(uid),
  );
  return LEVELS.findLast((level) => own.some(({ access }) => access === level));
}

/** Why access by account would not work for a proxy that runs as `uid`, each as "problem; remedy". */
export async function checkGrants({ grants }: Settings, uid = process.geteuid?.()): Promise<string[]> {
  const check = (name: keyof Settings['grants']) =>
    grants[name] ? checkList(ACCOUNTS_SETTING[name], grants[name], uid) : [];
  return [...(await check('registry')), ...(await check('queue'))];
}

async function checkList(setting: string, grants: Grant[], uid: number | undefined): Promise<string[]> {
  const problems = findTool('lsof') ? [] : [`${setting} needs lsof, so every local caller is refused; install it`];
  const unseen: string[] = [];
  for (const { name, isGroup } of grants) {
    const account = isGroup ? undefined : await findAccount(name).catch(() => undefined);
    const exists = isGroup ? await groupExists(name) : account || /^\d+$/.test(name);
    if (!exists)
      problems.push(
        `${setting}: there is no ${isGroup ? 'group' : 'account'} named ${name}; create it, or correct the name`,
      );
    else if (account && account.name !== name && String(account.uid) !== name)
      problems.push(`${setting}: ${name} is an alias, which matches no caller; write ${account.name}`);
    else if (uid !== 0 && account?.uid !== uid) unseen.push(isGroup ? `%${name}` : name);
  }
  if (unseen.length > 0)
    problems.push(
      `${setting}: only root can see other accounts' sockets, so this proxy refuses ${unseen.join(', ')}; ${RUN_AS_ROOT}`,
    );
  return problems;
}
