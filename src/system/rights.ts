// The one rule for root: whatever the service's account can write is read, made and run with that account's rights.
// Every command that root starts is confined to that account before it runs (see cli/main.ts), so the rule holds by
// default, and each use of root's own rights is a call of `asRoot` or `forOperator`.

import { lstatSync, readlinkSync, type Stats } from 'node:fs';
import { join } from 'node:path';
import type { Account } from './accounts.ts';
import { absolute } from './paths.ts';

type Identity = Pick<Account, 'uid' | 'gid' | 'gids'>;

const ROOT: Identity = { uid: 0, gid: 0, gids: [0] };
/** The most that macOS takes. */
const MOST_GROUPS = 16;
const MOST_LINKS = 40;
const STICKY = 0o1000;

let service: Identity | undefined;
let current = ROOT;

function switchTo(identity: Identity): void {
  if (identity === current) return;
  process.seteuid?.(0);
  process.setgroups?.(identity.gids.slice(0, MOST_GROUPS));
  process.setegid?.(identity.gid);
  process.seteuid?.(identity.uid);
  current = identity;
}

/** `work` must be synchronous: the rights belong to the whole process. */
function actingAs<T>(identity: Identity, work: () => T): T {
  const before = current;
  if (process.getuid?.() !== 0) return work();
  switchTo(identity);
  try {
    return work();
  } finally {
    switchTo(before);
  }
}

/** From now on act as this account, or as root if there is none. Does nothing unless root started the process. */
export function confineTo(account: Identity | undefined): void {
  if (process.getuid?.() !== 0) return;
  service = account?.uid ? account : undefined;
  switchTo(service ?? ROOT);
}

/** For a command that runs on the operator's own settings. Paths within the account's reach still get its rights. */
export function release(): void {
  if (service) switchTo(ROOT);
}

/** For a process that will serve: there is no way back. */
export function giveUpRoot(): void {
  if (!service) return;
  const { uid, gid } = service;
  switchTo(service);
  process.seteuid?.(0);
  process.setgid?.(gid);
  process.setuid?.(uid);
  service = undefined;
  current = ROOT;
}

/** Root has started the process, but it acts as another account. */
export const isConfined = (): boolean => current !== ROOT;

/** Only for what the service's account cannot write: the program, the plist, launchd. */
export const asRoot = <T>(work: () => T): T => actingAs(ROOT, work);

export const asAccount = <T>(account: Identity | undefined, work: () => T): T =>
  actingAs(account?.uid ? account : ROOT, work);

export const asService = <T>(work: () => T): T => asAccount(service, work);

/** For a path that the operator named. It gets root's rights only if the service's account can change no part of it. */
export const forOperator = <T>(path: string, work: () => T): T =>
  (isWritableByServiceAccount(path) ? asService : asRoot)(work);

/** For a path that came from settings, whoever's they are. */
export const forSettings = <T>(path: string, work: () => T): T => (isConfined() ? work() : forOperator(path, work));

/** A child must not keep root as its real account, or it could take root's rights back. */
export function spawnConfined<T>(spawn: (identity: { uid?: number; gid?: number; cwd?: string }) => T): T {
  // Node takes only signed ids here, and that of macOS's `nobody` is 4294967294.
  const [uid, gid] = [current.uid | 0, current.gid | 0];
  return isConfined() && process.getuid?.() === 0 ? asRoot(() => spawn({ uid, gid, cwd: '/' })) : spawn({});
}

/** Whether the service's account can change the file, or what the path leads to. */
export function isWritableByServiceAccount(path: string): boolean {
  const account = service;
  return account !== undefined && asRoot(() => reaches(account, absolute(path), 0));
}

/** @deprecated Use `isWritableByServiceAccount`. */
export const isWithinReach = isWritableByServiceAccount;

function reaches(account: Identity, path: string, links: number): boolean {
  const canWrite = ({ uid, gid, mode }: Stats) =>
    uid === account.uid || Boolean(mode & 0o002) || (Boolean(mode & 0o020) && account.gids.includes(gid));
  const names = path.split('/').filter(Boolean);
  let [folder, parent] = ['/', lstatSync('/')];
  for (const [index, name] of names.entries()) {
    const step = join(folder, name);
    const entry = parent.isDirectory() ? lstatSync(step, { throwIfNoEntry: false }) : undefined;
    // In a sticky folder such as /tmp, only its owner can replace an entry, but anyone can make a missing one.
    if (!entry) return canWrite(parent);
    if (entry.uid === account.uid) return true;
    if (entry.isSymbolicLink()) {
      const target = readlinkSync(step);
      const rest = [target.startsWith('/') ? '' : folder, target, ...names.slice(index + 1)].join('/');
      return links >= MOST_LINKS || reaches(account, rest, links + 1);
    }
    if (canWrite(entry) && !(entry.isDirectory() && entry.mode & STICKY)) return true;
    [folder, parent] = [step, entry];
  }
  return false;
}
