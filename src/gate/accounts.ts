import type { Socket } from 'node:net';
import { ACCOUNTS_SETTING, type Settings } from '../config/settings.ts';
import { ACCESS_LEVELS, type Access, type Grant } from '../config/values.ts';
import { Failure, messageOf } from '../failure.ts';
import { LIMITS } from '../limits.ts';
import { isOwnAddress } from '../net/addresses.ts';
import { type Account, findAccount, groupExists } from '../system/accounts.ts';
import { findTool } from '../system/tools.ts';
import { SocketOwners } from './socket-owners.ts';

export type Identity = Pick<Account, 'name' | 'uid' | 'groups'>;

const RUN_AS_ROOT = 'run the service as root, with `sudo anka-auth-proxy install --run-as root`';

/** Tells which local account is calling. Only what has been found is remembered. */
export class Accounts {
  readonly #owners = new SocketOwners();
  readonly #callers = new WeakMap<Socket, Identity | 'another machine'>();
  readonly #known = new Map<number, Promise<Identity>>();

  async identify(socket: Socket): Promise<Identity | 'another machine' | Failure> {
    const unknown = "the caller's account cannot be found";
    try {
      const caller = this.#callers.get(socket) ?? (await this.#lookUp(socket));
      if (!caller) return new Failure('refused', unknown, process.geteuid?.() === 0 ? 'try again' : RUN_AS_ROOT);
      this.#callers.set(socket, caller);
      return caller;
    } catch (error) {
      return new Failure('refused', `${unknown} (${messageOf(error)})`, 'try again, or see `anka-auth-proxy doctor`');
    }
  }

  async #lookUp(socket: Socket): Promise<Identity | 'another machine' | undefined> {
    if (!(await isOwnAddress(socket.remoteAddress ?? 'localhost'))) return 'another machine';
    const uid = await this.#owners.ownerOf(socket);
    return uid === undefined ? undefined : this.#describe(uid);
  }

  #describe(uid: number): Promise<Identity> {
    let identity = this.#known.get(uid);
    if (!identity) {
      const forget = () => this.#known.delete(uid);
      identity = findAccount(String(uid)).then((account) => account ?? { name: String(uid), uid, groups: [] });
      this.#known.set(uid, identity);
      identity.then(
        ({ groups }) => (groups.length > 0 ? setTimeout(forget, LIMITS.groupsMs).unref() : forget()),
        forget,
      );
    }
    return identity;
  }
}

/** The highest level of any entry that names the account or one of its groups. */
export function accessOf({ name, uid, groups }: Identity, grants: Grant[]): Access | undefined {
  const own = grants.filter((grant) =>
    grant.isGroup ? groups.includes(grant.name) : grant.name === name || grant.name === String(uid),
  );
  return ACCESS_LEVELS.findLast((level) => own.some(({ access }) => access === level));
}

/** Why a proxy that runs as `uid` would refuse callers that are listed, each as "problem; remedy". */
export async function whyGrantsCannotHold({ grants }: Settings, uid = process.geteuid?.()): Promise<string[]> {
  const own = uid === 0 || listsOf(grants).length === 0 ? undefined : await findAccount(String(uid));
  return listsOf(grants).flatMap(([setting, list]) => {
    const missing = ['lsof', 'ps'].find((tool) => !findTool(tool));
    if (missing) return `${setting} needs ${missing}, without which every local caller is refused; install it`;
    const unseen = list.filter(
      ({ name, isGroup }) => uid !== 0 && (isGroup || (name !== own?.name && name !== String(uid))),
    );
    const names = unseen.map(({ name, isGroup }) => (isGroup ? `%${name}` : name)).join(', ');
    return names
      ? `${setting}: only root can see other accounts' sockets, so this proxy refuses ${names}; ${RUN_AS_ROOT}`
      : [];
  });
}

/** Those, and the entries that name nobody. */
export async function checkGrants(settings: Settings, uid = process.geteuid?.()): Promise<string[]> {
  const lists = listsOf(settings.grants);
  const problems = [];
  for (const [setting, list] of lists)
    for (const grant of list) problems.push(...(await checkName(grant)).map((problem) => `${setting}: ${problem}`));
  return lists.length > 0 ? [...problems, ...(await whyGrantsCannotHold(settings, uid))] : [];
}

function listsOf(grants: Settings['grants']): [setting: string, list: Grant[]][] {
  return (['registry', 'queue'] as const).flatMap((name) =>
    grants[name] ? [[ACCOUNTS_SETTING[name], grants[name]]] : [],
  );
}

async function checkName({ name, isGroup }: Grant): Promise<string[]> {
  const account = isGroup ? undefined : await findAccount(name).catch(() => undefined);
  const exists = isGroup ? await groupExists(name) : account || /^\d+$/.test(name);
  if (!exists) return [`there is no ${isGroup ? 'group' : 'account'} named ${name}; create it, or correct the name`];
  const isAlias = account && account.name !== name && String(account.uid) !== name;
  return isAlias ? [`${name} is an alias, which matches no caller; write ${account.name}`] : [];
}
