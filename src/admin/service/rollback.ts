// Puts the previous files back, gives them to the service, and says what its health then shows.
import { messageOf } from '../../shared/failure.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { confineToServiceOf } from '../../shared/installation/service-account.ts';
import { SECOND } from '../../shared/limits.ts';
import { contents, copyEntry, entryAt, holds, rename, unlessDiskIsFull, writeExactly } from '../../shared/os/files.ts';
import { activate } from './activate.ts';
import { awaitHealth, hasTakenFiles, isSettled } from './await-health.ts';
import type { Journal } from './files/journal.ts';
import { LaunchdJob } from './launchd/launchctl.ts';
import { compareWithSettingsFile, findService } from './launchd/service.ts';
import type { Reporter } from './options.ts';
import type { Action } from './plan/plan.ts';
import { NodeRecord } from './record.ts';
import { removeUnusedCopies } from './tidy.ts';

/** For the previous installation to answer again. */
export const ROLLBACK_MS = 10 * SECOND;

/** `action` is what the service needs in order to use the previous files. Returns a clause that starts with "and". */
export async function rollBack(
  journal: Journal,
  action: Action,
  drainLeftMs: () => number,
  reporter: Reporter,
): Promise<string> {
  const { layout } = journal;
  journal.undo();
  await confineToServiceOf(layout);

  let failure = 'it does not answer';
  try {
    if (action === 'stop') await new LaunchdJob(layout).stop(drainLeftMs());
    if (action === 'reload' || action === 'restart') await restoreService(journal, action, drainLeftMs());
  } catch (error) {
    failure = messageOf(error);
  }
  journal.close();
  await removeUnusedCopies(layout, action);
  return describeService(journal, action, failure, reporter);
}

async function describeService(
  { layout, before }: Journal,
  action: Action,
  failure: string,
  reporter: Reporter,
): Promise<string> {
  const health = (await findService(layout))?.health;
  const shouldRun = action === 'reload' || action === 'restart' || (action !== 'stop' && before.wasLoaded);
  const runsOtherSettings = health && before.settingsDigest && health.inForce?.settings !== before.settingsDigest;
  if (runsOtherSettings || (shouldRun && !health)) reporter.onLastingChange();

  if (!health && shouldRun) return `and THE SERVICE IS DOWN, although the previous files are back (${failure})`;
  if (!health) return 'and the previous files are back, with the service stopped';
  if (compareWithSettingsFile(layout, health) === 'edited')
    reporter.warn(`${layout.settings} still holds settings that are not in force, and the next start would use them`);

  const readiness = health.ready ? 'is ready' : `is not ready (${health.reason})`;
  if (runsOtherSettings)
    return `and the service ${readiness}, but it runs the edited settings file, and not the settings that it ran before`;
  if (!health.ready) return `and the previous files are back, but the service ${readiness}`;
  return 'and the previous installation is back';
}

/**
 * Someone may have edited the settings file before the command, and that edit may be what has failed. So the edited
 * file is set aside while the service reads the settings that it really ran, and is then put back.
 */
async function restoreService(journal: Journal, action: 'reload' | 'restart', drainMs: number): Promise<void> {
  const { layout, before } = journal;
  const confirmed = before.ranConfirmedSettings ? new NodeRecord(layout).confirmedSettings : undefined;
  try {
    if (confirmed && entryAt(layout.settings) && !holds(layout.settings, confirmed))
      setSettingsAside(layout, confirmed);
    const activation = await activate(layout, action, drainMs);
    const portsMs = journal.portsHeldMs();
    const wait = { layout, waitMs: ROLLBACK_MS + portsMs, endsWithProcess: portsMs === 0 };
    await awaitHealth(wait, hasTakenFiles(layout, activation), isSettled);
  } finally {
    putSettingsBack(layout);
  }
}

/** The ending is one that earlier releases know. */
const setAsideOf = ({ settings }: Layout) => `${settings}.change-placed`;

function setSettingsAside(layout: Layout, confirmed: Buffer): void {
  unlessDiskIsFull(() => {
    copyEntry(layout.settings, setAsideOf(layout));
    writeExactly(layout.settings, contents(0o600, confirmed));
  });
}

/** If the file has been edited since it was set aside, the later edit stays. */
export function putSettingsBack(layout: Layout): void {
  if (!entryAt(setAsideOf(layout))) return;
  const { confirmedSettings } = new NodeRecord(layout);
  if (confirmedSettings && holds(layout.settings, confirmedSettings)) rename(setAsideOf(layout), layout.settings);
}
