// The one rule for root: whatever the service's account can write is read, made and run with that account's rights.
// Every command that root starts is confined to that account before it runs (see terminal/program.ts), so the rule holds by
// default, and each use of root's own rights is a call of `asRoot` or `asRootIfSafe`.
// In a process that root did not start, every function here just does the work that it is given.

import { absolute } from './paths.ts';
import { canChange } from './writable.ts';

/** The ids of an account, which decide its rights. */
interface Identity {
  uid: number;
  gid: number;
  gids: number[];
}

const ROOT: Identity = { uid: 0, gid: 0, gids: [0] };
/** The most that macOS takes. */
const MOST_GROUPS = 16;

/** The service's account, unless that is root. */
let serviceAccount: Identity | undefined;
/** Whose rights the process has at this moment. */
let actingIdentity = ROOT;

const wasStartedByRoot = () => process.getuid?.() === 0;

// The rights of the whole process

/** From now on, act as this account, or as root if there is none. */
export function confineTo(account: Identity | undefined): void {
  if (!wasStartedByRoot()) return;
  serviceAccount = account?.uid === 0 ? undefined : account;
  switchTo(serviceAccount ?? ROOT);
}

/**
 * Returns to root's rights, to read settings that the operator has given. A path that the service's account can change
 * still gets that account's rights.
 */
export function restoreRootRights(): void {
  if (serviceAccount) switchTo(ROOT);
}

/** Becomes the service's account for good. This is for a process that will serve. */
export function giveUpRoot(): void {
  if (!serviceAccount) return;
  const { uid, gid } = serviceAccount;
  // The first switch sets the groups. Only root can then set the real ids.
  switchTo(serviceAccount);
  process.seteuid?.(0);
  process.setgid?.(gid);
  process.setuid?.(uid);
  // This restores the values of a process that root did not start, where `ROOT` only means that no switch was made.
  serviceAccount = undefined;
  actingIdentity = ROOT;
}

/** True while a process that root has started acts as another account. */
export const isConfined = (): boolean => actingIdentity !== ROOT;

// The rights for one piece of work. It must be synchronous, because rights belong to the whole process.

/** Only for what the service's account cannot write: the program, the plist and launchd. */
export const asRoot = <T>(work: () => T): T => actingAs(ROOT, work);

export const asServiceAccount = <T>(work: () => T): T => actingAs(serviceAccount ?? ROOT, work);

/** With the rights of the account that owns a file. */
export const asOwner = <T>({ uid, gid }: { uid: number; gid: number }, work: () => T): T =>
  actingAs(uid === 0 ? ROOT : { uid, gid, gids: [gid] }, work);

/** Root's rights if the service's account can change no part of the path, and otherwise that account's. */
export function asRootIfSafe<T>(path: string, work: () => T): T {
  return isWritableByServiceAccount(path) ? asServiceAccount(work) : asRoot(work);
}

/** Never raises the rights. This is for a path from the settings, which the service's account may have chosen. */
export function asServiceAccountIfUnsafe<T>(path: string, work: () => T): T {
  return isConfined() ? work() : asRootIfSafe(path, work);
}

/** Gives `spawn` the ids for a child process. With root as its real account, a child could take root's rights back. */
export function spawnConfined<T>(spawn: (identity: { uid?: number; gid?: number; cwd?: string }) => T): T {
  if (!isConfined()) return spawn({});
  // Node takes only signed ids here, and that of macOS's `nobody` is 4294967294.
  const uid = actingIdentity.uid | 0;
  const gid = actingIdentity.gid | 0;
  return asRoot(() => spawn({ uid, gid, cwd: '/' }));
}

/** Whether the service's account can change the file, or what the path leads to. */
export function isWritableByServiceAccount(path: string): boolean {
  const account = serviceAccount;
  return account !== undefined && asRoot(() => canChange(account, absolute(path)));
}

function actingAs<T>(identity: Identity, work: () => T): T {
  if (!wasStartedByRoot()) return work();
  const before = actingIdentity;
  switchTo(identity);
  try {
    return work();
  } finally {
    switchTo(before);
  }
}

function switchTo(identity: Identity): void {
  if (identity === actingIdentity) return;
  // Only root can change the groups, so the account is set last.
  process.seteuid?.(0);
  process.setgroups?.(identity.gids.slice(0, MOST_GROUPS));
  process.setegid?.(identity.gid);
  process.seteuid?.(identity.uid);
  actingIdentity = identity;
}
