import { lstatSync, statSync } from 'node:fs';
import { type Account, findAccount } from '../os/accounts.ts';
import type { Owner } from '../os/files.ts';
import { asRoot, confineTo } from '../os/rights.ts';
import { type Layout, readServiceJson } from './layout.ts';

/** The account other than root that can write an installation's settings, if there is one. */
export async function serviceAccountOf(layout: Layout): Promise<Account | undefined> {
  const owner = ownerOf(layout);
  if (owner) {
    const { uid, gid } = owner;
    // An account that has been deleted still owns its files.
    return (await findAccount(String(uid))) ?? { name: String(uid), uid, gid, groups: [], gids: [gid] };
  }
  const runAs = layout.kind === 'daemon' ? readServiceJson(layout).runAs : undefined;
  const named = runAs ? await findAccount(runAs) : undefined;
  return named?.uid === 0 ? undefined : named;
}

/** Whoever owns an agent's home folder, or else the private folder, unless that is root. */
function ownerOf({ kind, base, privateDir }: Layout): Owner | undefined {
  const entries = asRoot(() => [
    kind === 'agent' ? statSync(base, { throwIfNoEntry: false }) : undefined,
    lstatSync(privateDir, { throwIfNoEntry: false }),
  ]);
  return entries.find((entry) => entry !== undefined && entry.uid !== 0);
}

export async function confineToServiceOf(layout: Layout): Promise<void> {
  if (process.getuid?.() === 0) confineTo(await serviceAccountOf(layout));
}

/** Does `work` with the rights of the account that a change is about to give a daemon. */
export async function asFutureService<T>(
  layout: Layout,
  account: Account | undefined,
  work: () => Promise<T>,
): Promise<T> {
  if (layout.kind === 'daemon') confineTo(account);
  return work().finally(() => confineToServiceOf(layout));
}
