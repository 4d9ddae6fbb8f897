import { lstatSync, statSync } from 'node:fs';
import { type Layout, readNotice } from '../config/layout.ts';
import { type Account, findAccount } from './accounts.ts';
import { asRoot, confineTo } from './rights.ts';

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

/** Returns whether that took any rights away. */
export async function confineToServiceOf(layout: Layout | undefined): Promise<boolean> {
  if (process.getuid?.() !== 0) return false;
  const account = layout && (await serviceAccountOf(layout));
  // These are loaded when they are needed, and by then the account may not be able to read the program.
  if (account) await Promise.all([import('../auth/keystore.ts'), import('../ops/pretty.ts')]);
  confineTo(account);
  return account !== undefined;
}
