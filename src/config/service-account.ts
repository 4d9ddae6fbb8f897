import { lstatSync, statSync } from 'node:fs';
import { type Account, findAccount } from '../system/accounts.ts';
import { asRoot, confineTo } from '../system/rights.ts';
import { type Layout, readNotice } from './layout.ts';

/** The account other than root that can write an installation's settings, if there is one. */
export async function serviceAccountOf(layout: Layout): Promise<Account | undefined> {
  const owners = asRoot(() => [
    layout.kind === 'agent' ? statSync(layout.base, { throwIfNoEntry: false }) : undefined,
    lstatSync(layout.secrets, { throwIfNoEntry: false }),
  ]);
  const { uid, gid = 0 } = owners.find((owner) => owner?.uid) ?? {};
  if (uid) return (await findAccount(String(uid))) ?? { name: String(uid), uid, gid, groups: [], gids: [gid] };
  const { runAs } = layout.kind === 'daemon' ? readNotice(layout) : {};
  const named = runAs ? await findAccount(runAs) : undefined;
  return named?.uid ? named : undefined;
}

export async function confineToServiceOf(layout: Layout): Promise<void> {
  if (process.getuid?.() === 0) confineTo(await serviceAccountOf(layout));
}
