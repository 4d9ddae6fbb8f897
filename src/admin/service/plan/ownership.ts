// Which account the service will run as, and what has to be handed over to it.

import type { Layout } from '../../../shared/installation/layout.ts';
import { serviceAccountOf } from '../../../shared/installation/service-account.ts';
import { type Account, findAccount } from '../../../shared/os/accounts.ts';
import { entryAt, readTree, type Tree } from '../../../shared/os/files.ts';
import { isWritableByServiceAccount } from '../../../shared/os/rights.ts';
import { Problem } from '../../../shared/problem.ts';
import type { Name } from '../../../shared/settings/definitions.ts';
import type { Settings } from '../../../shared/settings/settings.ts';
import { SettingsError, type Sources } from '../../../shared/settings/sources.ts';
import { isTemporary } from '../files/temporary.ts';

export interface Ownership {
  /** The daemon's account before the change. Undefined for root, and for an agent. */
  present?: Account;
  /** The daemon's account after the change. Undefined in the same cases. */
  account?: Account;
  /** The user id that the service will have, as a daemon or as an agent. */
  uid?: number;
  /** Set if the private folder has to be made: for the first time, or for another account. It holds what is taken along. */
  newPrivateFolder?: Tree;
  /** What is in that folder, but cannot be handed over. */
  leftOut: string[];
}

export async function planOwnership(layout: Layout, runAs: string | undefined): Promise<Ownership> {
  const isDaemon = layout.kind === 'daemon';
  const present = isDaemon ? await serviceAccountOf(layout) : undefined;
  const account = runAs === undefined ? present : await lookUpAccount(runAs);
  const uid = isDaemon ? (account?.uid ?? 0) : process.geteuid?.();
  const owner = entryAt(layout.privateDir)?.uid;
  const staysWithOwner = owner !== undefined && (!isDaemon || owner === uid);
  if (staysWithOwner) return { present, account, uid, leftOut: [] };

  const { tree, leftOut } = readPrivateFolder(layout);
  return { present, account, uid, newPrivateFolder: tree, leftOut };
}

export function readPrivateFolder({ privateDir }: Layout): { tree: Tree; leftOut: string[] } {
  const { tree, leftOut } = readTree(privateDir);
  // Temporary files are left out. The old account may have written one, and a later change could rename it into place.
  const lasting: Tree = new Map([...tree].filter(([name]) => !name.split('/').some(isTemporary)));
  return { tree: lasting, leftOut };
}

/** True if the setting comes from a file that the service's account can write. */
export function isChosenByServiceAccount(
  name: Name,
  { sources, settings }: { sources: Sources; settings: Settings },
): boolean {
  return settings.origins[name] === 'file' && sources.file !== undefined && isWritableByServiceAccount(sources.file);
}

/** Undefined for root. */
async function lookUpAccount(name: string): Promise<Account | undefined> {
  const account = await findAccount(name);
  if (!account)
    throw new SettingsError([new Problem('invalid', `--run-as: there is no account named ${name}`, 'create it first')]);
  return account.uid === 0 ? undefined : account;
}
