// What the lists of allowed accounts grant, and what is wrong with them.

import { type Account, findAccount, groupExists } from '../os/accounts.ts';
import { findTool } from '../os/tools.ts';
import { Problem } from '../problem.ts';
import { ACCOUNTS_SETTING, type Settings } from '../settings/settings.ts';
import { ACCESS_LEVELS, type Access, type Grant } from '../settings/values.ts';

export type Identity = Pick<Account, 'name' | 'uid' | 'groups'>;

export const RUN_AS_ROOT = 'run the service as root, with `sudo anka-auth-proxy install --run-as root`';

interface GrantList {
  setting: string;
  grants: Grant[];
}

/** The highest level of any entry that names the account or one of its groups. */
export function accessOf(identity: Identity, grants: Grant[]): Access | undefined {
  const own = grants.filter((grant) =>
    grant.isGroup ? identity.groups.includes(grant.name) : namesAccount(grant, identity),
  );
  return ACCESS_LEVELS.findLast((level) => own.some(({ access }) => access === level));
}

/** Every problem of the lists, for a proxy that runs as `uid`. */
export async function findGrantProblems(settings: Settings, uid = process.geteuid?.()): Promise<Problem[]> {
  const problems: Problem[] = [];
  for (const { setting, grants } of listsOf(settings)) {
    for (const grant of grants) {
      const problem = grant.isGroup ? await checkGroupName(grant.name) : await checkAccountName(grant.name);
      if (problem) problems.push(problem.about(`${setting}:`));
    }
  }
  return [...problems, ...(await findUnenforceableGrants(settings, uid))];
}

/** Why a proxy that runs as `uid` would refuse callers that are listed. */
export async function findUnenforceableGrants(settings: Settings, uid = process.geteuid?.()): Promise<Problem[]> {
  const lists = listsOf(settings);
  if (lists.length === 0) return [];

  const missingTool = ['lsof', 'ps'].find((tool) => !findTool(tool));
  if (missingTool) {
    const problem = `needs ${missingTool}, without which every local caller is refused`;
    return lists.map(({ setting }) => new Problem('tool-missing', problem, 'install it').about(setting));
  }

  if (uid === 0) return [];
  const service = { uid, name: (await findAccount(String(uid)))?.name };
  return lists.flatMap(({ setting, grants }) => {
    const unseen = grants.filter((grant) => grant.isGroup || !namesAccount(grant, service));
    if (unseen.length === 0) return [];
    const names = unseen.map(({ name, isGroup }) => (isGroup ? `%${name}` : name)).join(', ');
    const problem = `${setting}: only root can see other accounts' sockets, so this proxy refuses ${names}`;
    return new Problem('needs-root', problem, RUN_AS_ROOT);
  });
}

function namesAccount(grant: Grant, { name, uid }: Partial<Identity>): boolean {
  return grant.name === name || grant.name === String(uid);
}

function listsOf(settings: Settings): GrantList[] {
  return (['registry', 'queue'] as const).flatMap((listener) => {
    const grants = settings.grants[listener];
    return grants ? { setting: ACCOUNTS_SETTING[listener], grants } : [];
  });
}

async function checkGroupName(name: string): Promise<Problem | undefined> {
  if (await groupExists(name)) return undefined;
  return new Problem('unknown-name', `there is no group named ${name}`, 'create it, or correct the name');
}

async function checkAccountName(name: string): Promise<Problem | undefined> {
  const account = await findAccount(name).catch(() => undefined);
  if (!account) {
    // A process can run under a uid that has no account.
    if (/^\d+$/.test(name)) return undefined;
    return new Problem('unknown-name', `there is no account named ${name}`, 'create it, or correct the name');
  }
  if (account.name === name || String(account.uid) === name) return undefined;
  return new Problem('alias', `${name} is an alias, which matches no caller`, `write ${account.name}`);
}
