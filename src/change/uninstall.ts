import { dirname } from 'node:path';
import type { Layout } from '../config/layout.ts';
import { LaunchdJob, NoLaunchd } from '../launchd/launchctl.ts';
import { entryAt, remove } from './files.ts';
import { Transaction } from './transaction.ts';

/** All that stays after the service is removed without `purge`. */
export const leftBehind = (layout: Layout): string[] =>
  [layout.home, `${layout.home}.previous`, dirname(layout.logFile)].filter(entryAt);

/** Returns what it removed. */
export async function uninstall(layout: Layout, purge: boolean): Promise<string[]> {
  const transaction = new Transaction(layout);
  if (entryAt(layout.home)) await transaction.lock();
  try {
    await new LaunchdJob(layout).stop().catch((error: unknown) => {
      if (!(error instanceof NoLaunchd)) throw error;
    });
    // What is kept should be settings that have worked.
    if (transaction.unfinished?.phase === 'swapping') transaction.rollBack();
    if (entryAt(layout.home)) transaction.commit();
  } finally {
    transaction.unlock();
  }
  const paths = [layout.plist, ...(purge ? leftBehind(layout) : [layout.program])].filter(entryAt);
  for (const path of paths) remove(path);
  return paths;
}
