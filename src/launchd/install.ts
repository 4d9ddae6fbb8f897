import {
  chmodSync,
  cpSync,
  existsSync,
  lchownSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { type Layout, readNotice } from '../config/layout.ts';
import { messageOf } from '../failure.ts';
import { makeFolders, writeExactly } from './files.ts';
import { type LaunchdJob, NoLaunchd } from './launchctl.ts';
import type { Plan } from './plan.ts';
import { exitTimeoutSeconds } from './plist.ts';

export interface Starter {
  job: LaunchdJob;
  /** Rejects with the reason if the service that was just started does not get ready. */
  untilReady(): Promise<void>;
}

const previousHome = ({ home }: Layout) => `${home}.previous`;

/** Undoes an upgrade that was killed between its two renames. */
export function recoverInterrupted(layout: Layout): void {
  if (!existsSync(layout.home) && existsSync(previousHome(layout))) renameSync(previousHome(layout), layout.home);
}

/** Carries out a plan. Without a starter it only writes the files. Returns the service's launchd target. */
export async function install(plan: Plan, starter?: Starter): Promise<string | undefined> {
  const { layout } = plan;
  const wasLoaded = Boolean(await starter?.job.inspect());
  const oldPlist = existsSync(layout.plist) ? readFileSync(layout.plist) : undefined;
  const oldLog = ownerOfLogs(layout);
  const staging = `${layout.home}.new`;
  const remove = (path: string) => rmSync(path, { recursive: true, force: true });

  try {
    // Whatever can fail for want of space or rights fails here, while the old service still runs.
    remove(staging);
    stage(plan, staging);
    await starter?.job.stop(stopTimeoutMs(layout));
    remove(previousHome(layout));
    if (existsSync(layout.home)) renameSync(layout.home, previousHome(layout));
    renameSync(staging, layout.home);
  } finally {
    remove(staging);
  }

  let target: string | undefined;
  try {
    handOverLogs(plan);
    writeExactly(plan.plist);
    target = await starter?.job.start();
    await starter?.untilReady();
  } catch (error) {
    // A first installation stays: launchd keeps it running, and it gets ready when the cause is gone.
    if (!oldPlist || !existsSync(previousHome(layout))) throw new Error(`installed, but ${messageOf(error)}`);
    await starter?.job.stop(stopTimeoutMs(layout));
    remove(layout.home);
    renameSync(previousHome(layout), layout.home);
    writeExactly({ ...plan.plist, contents: () => oldPlist });
    if (oldLog) handOverLogs({ layout, ...oldLog });
    if (wasLoaded) await starter?.job.start();
    throw new Error(`the upgrade failed, and the previous installation is back: ${messageOf(error)}`);
  }
  remove(previousHome(layout));
  return target;
}

/** Returns what it removed. */
export async function uninstall(layout: Layout, job: LaunchdJob, purge: boolean): Promise<string[]> {
  await job.stop(stopTimeoutMs(layout)).catch((error: unknown) => {
    if (!(error instanceof NoLaunchd)) throw error;
  });
  const paths = purge ? [layout.home, previousHome(layout), dirname(layout.logFile)] : [layout.program];
  const existing = [layout.plist, ...paths].filter((path) => existsSync(path));
  for (const path of existing) rmSync(path, { recursive: true });
  return existing;
}

function stage({ layout, files, owner }: Plan, staging: string): void {
  const staged = (path: string) => join(staging, relative(layout.home, path));
  const secrets = staged(layout.secrets);
  makeFolders(secrets, 0o700);
  // The operator may keep other things here, such as the script behind a key command or the next key.
  if (existsSync(layout.secrets)) cpSync(layout.secrets, secrets, { recursive: true, verbatimSymlinks: true });
  chmodSync(secrets, 0o700);
  for (const file of files) writeExactly({ ...file, path: staged(file.path) });
  // Last, so that the account cannot swap anything while root is writing.
  if (!owner) return;
  for (const name of [...readdirSync(secrets), '.']) lchownSync(join(secrets, name), owner.uid, owner.gid);
}

function ownerOfLogs(layout: Layout): Pick<Plan, 'logFile' | 'owner'> | undefined {
  const { logFile = layout.logFile } = readNotice(layout);
  const owner = statSync(dirname(logFile), { throwIfNoEntry: false });
  return owner && { logFile, owner };
}

/** Rotation renames files, so the service needs the folder too. A folder that the operator chose is left alone. */
function handOverLogs({ layout, logFile, owner }: Pick<Plan, 'layout' | 'logFile' | 'owner'>): void {
  const folder = dirname(logFile);
  const isOurs = logFile === layout.logFile || !existsSync(folder);
  makeFolders(folder);
  if (!isOurs || layout.kind === 'agent' || process.getuid?.() !== 0) return;
  const logs = readdirSync(folder).filter((name) => name.startsWith(basename(logFile)));
  for (const path of [folder, ...logs.map((name) => join(folder, name))])
    lchownSync(path, owner?.uid ?? 0, owner?.gid ?? 0);
}

/** The running service has the drain timeout that its own plist states. */
function stopTimeoutMs({ plist }: Layout): number {
  const stated = existsSync(plist) && /ExitTimeOut<\/key>\s*<integer>(\d+)/.exec(readFileSync(plist, 'utf8'))?.[1];
  return (Number(stated || exitTimeoutSeconds(60_000)) + 5) * 1000;
}
