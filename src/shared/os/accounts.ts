import { userInfo } from 'node:os';
import { runTool } from './tools.ts';

export interface Account {
  name: string;
  uid: number;
  gid: number;
  /** Names and ids of every group that it is in. */
  groups: string[];
  gids: number[];
}

export type Identity = Pick<Account, 'name' | 'uid' | 'groups'>;

/** macOS's `nobody` is -2, which programs print signed or unsigned, in 32 bits or 64. */
export const parseId = (text = ''): number => Number(BigInt.asUintN(32, BigInt(text)));

/** By name or by uid. `id` also knows the accounts of a directory service, and prints the same on macOS and Linux. */
export async function findAccount(nameOrUid: string): Promise<Account | undefined> {
  const { status, output } = await runTool('id', ['--', nameOrUid]);
  return status === 0 ? parseAccount(output) : undefined;
}

function parseAccount(output: string): Account | undefined {
  const [, uid, name, gid, list = ''] = /^uid=(-?\d+)\((.*?)\) gid=(-?\d+).*?(?: groups=(.*))?$/m.exec(output) ?? [];
  if (!name) return undefined;
  const groups = [...list.matchAll(/(?:^|,)(-?\d+)(?:\((.*?)\)(?=,-?\d|$| \w+=))?/g)];
  return {
    name,
    uid: parseId(uid),
    gid: parseId(gid),
    groups: groups.flatMap(([, id = '', group]) => (group ? [id, group] : [id])),
    gids: groups.map(([, id]) => parseId(id)),
  };
}

/** A process can run under a uid that has no account, and is then known by that number. Rejects if `id` cannot tell. */
export async function identityOf(uid: number): Promise<Identity> {
  const { output, errors } = await runTool('id', ['--', String(uid)]);
  const account = parseAccount(output);
  if (account) return account;
  if (uid === 0) return { name: 'root', uid, groups: [] };
  if (!errors.includes('no such user')) throw new Error(`\`id\` did not describe uid ${uid}`);
  return { name: String(uid), uid, groups: [] };
}

export function ownAccount(): Omit<Identity, 'groups'> {
  const uid = process.geteuid?.() ?? 0;
  try {
    return { uid, name: userInfo().username };
  } catch {
    return { uid, name: String(uid) };
  }
}

/** `find` is the one program that looks a group up in the same way on macOS and Linux. */
export async function groupExists(name: string): Promise<boolean> {
  const ran = await runTool('find', ['/dev/null', '-group', name]).catch(() => undefined);
  // If it cannot be asked, no group is reported as missing.
  return ran === undefined || ran.status === 0;
}
