// Takes back a change that has not worked, be it an upgrade or a setting: this command's, or that of one that was killed.
import { messageOf } from '../../shared/failure.ts';
import { digestSettingsFile } from '../../shared/installation/in-force.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { confineToServiceOf } from '../../shared/installation/service-account.ts';
import { SECOND } from '../../shared/limits.ts';
import { contents, copyEntry, entryAt, holds, unlessDiskIsFull, writeExactly } from '../../shared/os/files.ts';
import { loadSettings } from '../../shared/settings/settings.ts';
import { apply } from './apply.ts';
import { allServe, awaitHealth, isSettled } from './await-health.ts';
import { NodeRecord, restoreEdit } from './installed/record.ts';
import { serversOf } from './installed/servers.ts';
import { readState, removeUnusedPrograms, type State } from './installed/state.ts';
import { discardUndo, isComplete, isUntouched, keptAt, leftoversIn, readUndo, type Undo } from './installed/undo.ts';
import { LaunchdJob } from './launchd/launchctl.ts';
import { compareWithSettingsFile, findService } from './launchd/service.ts';
import { installedSources } from './plan/inputs.ts';
import type { Action } from './plan/plan.ts';
import { awaitQuietMoment, type QuietOptions } from './quiet.ts';
import type { Reporter } from './reporter.ts';
import { tryLogin } from './trial.ts';

/** For a service to start, and to try its servers. */
const SETTLE_MS = 10 * SECOND;

/** `action` is what the service needs in order to use the previous files. Returns a clause that starts with "and". */
export async function takeBack(
  layout: Layout,
  undo: Undo,
  action: Action,
  drainMs: number,
  reporter: Reporter,
): Promise<string> {
  const isTold = action === 'reload' || action === 'restart';
  const wayBack = isTold ? withSettingsThatRan(layout, undo) : undo;
  let failure = 'it does not answer';
  await apply(wayBack, 'back', action, drainMs, { layout, waitMs: SETTLE_MS, endsWithProcess: true }).catch((error) => {
    // If a file could not be put back, the undo file stays for the next command.
    if (wayBack.files.some(({ path }) => entryAt(keptAt(path)))) throw error;
    failure = messageOf(error);
  });
  restoreEdit(layout, editedAt(layout));
  discardUndo(layout);
  await removeUnusedPrograms(layout, action === 'restart');

  const health = (await findService(layout))?.health;
  const isDown = !health && (isTold || action === 'none');
  const runsOtherSettings = health && undo.settingsDigest && health.inForce?.settings !== undo.settingsDigest;
  if (isDown || runsOtherSettings) reporter.changed = true;
  if (isDown) return `and THE SERVICE IS DOWN, although the previous files are back (${failure})`;
  if (!health) return 'and the previous files are back, with the service stopped';
  if (compareWithSettingsFile(layout, health) === 'edited')
    reporter.warn(`${layout.settings} still holds settings that are not in force, and the next start would use them`);
  const readiness = health.ready ? 'is ready' : `is not ready (${health.reason})`;
  if (runsOtherSettings)
    return `and the service ${readiness}, but it runs the edited settings file, and not the settings that it ran before`;
  if (!health.ready) return `and the previous files are back, but the service ${readiness}`;
  return 'and the previous installation is back';
}

const editedAt = ({ settings }: Layout) => `${settings}.change-edited`;

/**
 * Someone may have edited the settings file before the command, and that edit may be what has failed. So the edit is set
 * aside while the service reads the settings that it really ran.
 */
function withSettingsThatRan(layout: Layout, undo: Undo): Undo {
  const { settings, privateDir } = layout;
  const { confirmedSettings, digestKey } = new NodeRecord(layout);
  const found = [keptAt(settings), settings].find(entryAt);
  if (!found || !confirmedSettings || holds(found, confirmedSettings) || entryAt(keptAt(privateDir))) return undo;
  if (digestSettingsFile(digestKey, confirmedSettings) !== undo.settingsDigest) return undo;
  unlessDiskIsFull(() => {
    copyEntry(found, editedAt(layout));
    writeExactly(keptAt(settings), contents(0o600, confirmedSettings));
  });
  // On the way back, any `oldHash` only says that there is a kept file to put in place.
  return { ...undo, files: [...undo.files, { path: settings, oldHash: undo.settingsDigest }] };
}

/** A killed command's change stays if it works, or if a file has been edited since. Otherwise it is taken back. */
export async function takeBackKilledChange(
  layout: Layout,
  options: QuietOptions & { dryRun?: boolean },
): Promise<void> {
  const { reporter, dryRun } = options;
  if (leftoversIn(layout).length === 0) return;
  if (dryRun) {
    reporter.warn('an earlier command was interrupted; unless its change works, that would be taken back first');
    return;
  }
  reporter.changed = true;
  restoreEdit(layout, editedAt(layout));
  const undo = readUndo(layout);
  if (!undo || !isUntouched(layout, undo) || (isComplete(undo) && (await isWorking(layout, undo)))) {
    discardUndo(layout);
    await confineToServiceOf(layout);
    reporter.warn('removed the temporary files of an earlier command; what it had changed stays');
    return;
  }
  const state = await readState(layout);
  const action = actionToGoBack(state, undo);
  const drainLeftMs = await awaitQuietMoment(state, action, options);
  const ending = await takeBack(layout, undo, action, drainLeftMs(), reporter);
  reporter.warn(`an earlier command was interrupted before its change had worked; that has been taken back, ${ending}`);
}

/**
 * The service runs the files on disk, and serves wherever it has to and can. Months may have passed, so a server that
 * fails a trial too, as in an outage or once the key has expired, does not count against the change.
 */
async function isWorking(layout: Layout, { files, mustServe }: Undo): Promise<boolean> {
  const job = await new LaunchdJob(layout).inspect().catch(() => undefined);
  if (!job) return true;
  await awaitHealth({ layout, waitMs: SETTLE_MS, endsWithProcess: true }, isSettled).catch(() => {});
  const { service } = await readState(layout);
  if (!service?.runsInstalledProgram) return false;
  const changesSettings = files.some(({ path }) => path === layout.settings || path === layout.privateDir);
  if (changesSettings && compareWithSettingsFile(layout, service.health) === 'edited') return false;

  const settings = await loadSettings(installedSources(layout)).catch(() => undefined);
  if (!settings) return true;
  for (const server of serversOf(settings, new NodeRecord(layout).digestKey)) {
    const lacksServer = mustServe.includes(server.name) && allServe([server.name])(service.health);
    if (lacksServer && !(await tryLogin(server, settings))) return false;
  }
  return true;
}

function actionToGoBack({ job, service }: State, { pid, settingsDigest }: Undo): Action {
  if (!job) return 'write only';
  if (!service || service.health.pid !== pid) return 'restart';
  return service.health.inForce?.settings === settingsDigest ? 'none' : 'reload';
}
