// Cleans up after a command that was killed. Its change is taken back only if it has never worked, and if nobody has
// touched the files since. Otherwise the files stay as they are, which is safe at any point of a change.
import type { Layout } from '../../shared/installation/layout.ts';
import { confineToServiceOf } from '../../shared/installation/service-account.ts';
import { unconfirmedNoteOf } from '../../shared/installation/unconfirmed.ts';
import { entryAt } from '../../shared/os/files.ts';
import { awaitHealth, isSettled } from './await-health.ts';
import { type Before, Journal } from './files/journal.ts';
import { removeTemporaryFiles, temporaryFilesOf } from './files/temporary.ts';
import { LaunchdJob } from './launchd/launchctl.ts';
import { compareWithSettingsFile } from './launchd/service.ts';
import { finishChangeWithoutJournal } from './legacy.ts';
import type { ChangeOptions } from './options.ts';
import type { Action } from './plan/plan.ts';
import { awaitQuietMoment } from './quiet.ts';
import { putSettingsBack, ROLLBACK_MS, rollBack } from './rollback.ts';
import { type CurrentState, readState } from './state.ts';

export async function recover(layout: Layout, options: ChangeOptions): Promise<void> {
  if (temporaryFilesOf(layout).length === 0) return;
  const journal = Journal.leftBehind(layout);
  if (journal && mayTakeBack(journal)) await letServiceSettle(layout);
  options.onLastingChange();
  if (journal && mayTakeBack(journal)) return takeBack(journal, options);

  if (journal) journal.keep();
  else finishChangeWithoutJournal(layout);
  await confineToServiceOf(layout);
  putSettingsBack(layout);
  removeTemporaryFiles(layout);
  options.warn('removed the temporary files of an earlier command; what it had changed stays');
}

/** A dry run cannot clean up, so it plans from the files as they are. */
export function announceRecovery(layout: Layout, { warn }: ChangeOptions): void {
  if (temporaryFilesOf(layout).length === 0) return;
  const journal = Journal.leftBehind(layout);
  if (journal && mayTakeBack(journal))
    warn('an earlier command was interrupted, and its change would be taken back first');
  else warn('the temporary files of an earlier command would be removed first');
}

function mayTakeBack(journal: Journal): boolean {
  return entryAt(unconfirmedNoteOf(journal.layout)) !== undefined && journal.areFilesUntouched;
}

/** The service may be just about to confirm the change. */
async function letServiceSettle(layout: Layout): Promise<void> {
  const job = await new LaunchdJob(layout).inspect().catch(() => undefined);
  if (job) await awaitHealth({ layout, waitMs: ROLLBACK_MS, endsWithProcess: true }, isSettled).catch(() => {});
}

async function takeBack(journal: Journal, options: ChangeOptions): Promise<void> {
  // The files come first, because what the service needs depends on them.
  journal.undo();
  await confineToServiceOf(journal.layout);
  const state = await readState(journal.layout);
  const action = whatServiceNeeds(state, journal.before);
  const drainLeftMs = await awaitQuietMoment(state, action, options);
  const ending = await rollBack(journal, action, drainLeftMs, options);
  options.warn(`an earlier command was interrupted before its change had worked; that has been taken back, ${ending}`);
}

/** What it takes for the service to use the files that have just been put back. */
function whatServiceNeeds({ layout, job, service }: CurrentState, before: Before): Action {
  if (!job) return 'write only';
  if (!service) return 'restart';
  const { health, runsInstalledProgram, runsInstalledPlist } = service;
  if (health.pid === before.pid) return health.inForce?.settings === before.settingsDigest ? 'none' : 'reload';
  const runsFiles =
    runsInstalledProgram && runsInstalledPlist && compareWithSettingsFile(layout, health) === 'in force';
  return runsFiles ? 'none' : 'restart';
}
