// Writes each file of a plan under a temporary name. The service sees none of them until the journal is committed.
import { chmodSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { logFile } from '../../../daemon/observe/log-file.ts';
import { messageOf } from '../../../shared/failure.ts';
import { digestProgram, digestSettingsFile } from '../../../shared/installation/in-force.ts';
import { type Expectation, unconfirmedNoteOf } from '../../../shared/installation/unconfirmed.ts';
import {
  type Contents,
  contents,
  entryAt,
  holds,
  makeFolders,
  makeLink,
  readText,
  readTree,
  remove,
  type Tree,
  unlessDiskIsFull,
  writeExactly,
  writeTree,
} from '../../../shared/os/files.ts';
import { asRootIfSafe, asServiceAccount } from '../../../shared/os/rights.ts';
import { INPUT_FILES } from '../../../shared/settings/definitions.ts';
import { formatSettingsFile } from '../../../shared/settings/settings-file.ts';
import { VERSION } from '../../../shared/version.ts';
import type { Decision } from '../decide.ts';
import { nodeIn } from '../launchd/program.ts';
import { readPrivateFolder } from '../plan/ownership.ts';
import type { Desired } from '../plan/plan.ts';
import type { CurrentState } from '../state.ts';
import { bridgeFolder, toBridge } from './bridge.ts';
import { type Before, Journal } from './journal.ts';

/** If this throws, it has taken back what it wrote. */
export function stage(state: CurrentState, desired: Desired, decision: Decision): Journal {
  const { layout, program } = desired;
  const journal = new Journal(layout, describeBefore(state, desired));
  const programFolder = program && freeProgramFolder(desired);
  // The service may be running from the bridge of an interrupted change.
  const hadBridge = entryAt(bridgeFolder(layout)) !== undefined;
  try {
    refuseIfEdited(desired);
    if (programFolder && program) writeTree(programFolder, 0o755, program);
    stageSteps(desired, journal, programFolder, unconfirmedNote(desired, decision, programFolder));
    if (!journal.isEmpty) journal.write();
    return journal;
  } catch (error) {
    journal.close();
    if (programFolder) remove(programFolder);
    if (!hadBridge) remove(bridgeFolder(layout));
    throw Object.assign(error as Error, { message: `nothing was changed: ${messageOf(error)}` });
  }
}

/** The wait for a quiet moment may have taken half an hour, and a file that was edited since has not been tried. */
function refuseIfEdited({ layout, installed, settings, stored, ownership }: Desired): void {
  const refuse = (path: string) => new Error(`${path} was edited meanwhile; run the command again`);
  if (entryAt(layout.settings) && !holds(layout.settings, installed.settingsFile?.bytes ?? ''))
    throw refuse(layout.settings);
  const takenAlong = ownership.newPrivateFolder;
  if (takenAlong && !isSameTree(takenAlong, readPrivateFolder(layout).tree)) throw refuse(layout.privateDir);
  for (const name of INPUT_FILES) {
    const path = settings.values[name];
    const file = settings.files[name];
    const isUsedInPlace = path && file && path === stored.values[name];
    if (isUsedInPlace && !holds(path, file.bytes)) throw refuse(path);
  }
}

function isSameTree(one: Tree, other: Tree): boolean {
  const contentsOf = (tree: Tree) => new Map([...tree].map(([name, { read }]) => [name, read?.()]));
  return isDeepStrictEqual(contentsOf(one), contentsOf(other));
}

function describeBefore({ job, service }: CurrentState, { record }: Desired): Before {
  const settingsDigest = service?.health.inForce?.settings;
  const confirmedDigest = record.confirmedSettings && digestSettingsFile(record.digestKey, record.confirmedSettings);
  const ranConfirmedSettings = settingsDigest !== undefined && settingsDigest === confirmedDigest;
  return { wasLoaded: job !== undefined, pid: service?.health.pid, settingsDigest, ranConfirmedSettings };
}

/**
 * The note of installation/unconfirmed.ts, which lets a later command take the change back if this one is killed. There
 * is none if the service is not given the change, or if there is nothing to go back to. Nor is there for a service of
 * another release, which might never delete the note.
 */
function unconfirmedNote(
  desired: Desired,
  { action, mustServe }: Decision,
  programFolder?: string,
): Contents | undefined {
  const { layout, digests, writes, isFirstInstallation, willRunThisProgram } = desired;
  if (action === 'write only' || writes.length === 0 || isFirstInstallation || !willRunThisProgram) return undefined;
  const program = digestProgram(programFolder ?? layout.program);
  const expectation: Expectation = { program, settings: digests.settings, servers: mustServe };
  return contents(0o600, `${JSON.stringify(expectation)}\n`);
}

/** A program's folder never changes, so each copy gets a name of its own. */
function freeProgramFolder({ layout }: Desired): string {
  let folder = join(layout.programs, VERSION);
  for (let number = 2; entryAt(folder); number++) folder = join(layout.programs, `${VERSION}-${number}`);
  return folder;
}

/** The steps are in the order of their renames. A bridge comes first, and the real plist comes last. */
function stageSteps(desired: Desired, journal: Journal, programFolder?: string, note?: Contents): void {
  const { layout, plist, writes, ownership } = desired;
  const privateFiles = ownership.newPrivateFolder && privateTree(desired, ownership.newPrivateFolder);
  const bridge = writeBridge(desired, programFolder, privateFiles);
  if (note && privateFiles) privateFiles.set(basename(unconfirmedNoteOf(layout)), note);
  else if (note) writeExactly(unconfirmedNoteOf(layout), note);

  if (bridge) stageFile(journal, layout.plist, 0o644, bridge);
  if (programFolder)
    journal.replace(layout.program, (staged) => makeLink(staged, relative(layout.home, programFolder)));
  stageLog(desired, journal);
  if (writes.includes(layout.serviceJson)) stageFile(journal, layout.serviceJson, 0o644, desired.serviceJson);
  if (privateFiles)
    journal.replace(layout.privateDir, (staged) => writeTree(staged, 0o700, privateFiles, ownership.account));
  else stagePrivateFiles(desired, journal);
  if (plist && bridge) journal.replaceAgain(layout.plist, 0o644, bridge, plist);
  else if (plist && writes.includes(layout.plist)) stageFile(journal, layout.plist, 0o644, plist);
}

function stageFile(journal: Journal, path: string, mode: number, bytes: Buffer | string): void {
  journal.replace(path, (staged) => writeExactly(staged, contents(mode, bytes)));
}

/** The whole private folder, for one that is new or goes to another account. */
function privateTree({ layout, stored, record }: Desired, newPrivateFolder: Tree): Tree {
  const tree: Tree = new Map(newPrivateFolder);
  for (const [name, bytes] of stored.copies) tree.set(name, contents(0o600, bytes));
  tree.set(basename(layout.record), contents(0o600, record.text));
  tree.set(basename(layout.settings), contents(0o600, stored.text));
  return tree;
}

function stagePrivateFiles({ layout, stored, record, writes }: Desired, journal: Journal): void {
  if (writes.includes(layout.privateDir)) asRootIfSafe(layout.privateDir, () => chmodSync(layout.privateDir, 0o700));
  for (const [name, bytes] of stored.copies) stageFile(journal, join(layout.privateDir, name), 0o600, bytes);
  if (record.isNew) unlessDiskIsFull(() => stageFile(journal, layout.record, 0o600, record.text));
  if (writes.includes(layout.settings)) stageFile(journal, layout.settings, 0o600, stored.text);
}

/** Returns the bridge's plist, if one is needed. */
function writeBridge(
  desired: Desired,
  programFolder: string | undefined,
  privateFiles: Tree | undefined,
): string | undefined {
  const { layout, plist, stored, ownership, isFirstInstallation } = desired;
  if (isFirstInstallation || !plist) return undefined;
  const isInOneStep = entryAt(layout.program)?.isSymbolicLink() && nodeIn(readText(layout.plist)) === nodeIn(plist);
  if (!privateFiles && (!programFolder || isInOneStep)) return undefined;
  if (privateFiles) {
    const folder = bridgeFolder(layout);
    const moved = Object.entries(stored.values).map(([name, value]) => [
      name,
      value.replaceAll(layout.privateDir, folder),
    ]);
    const text = formatSettingsFile({ ...Object.fromEntries(moved), ANKA_PROXY_LOG_FILE: join(folder, 'bridge.log') });
    remove(folder);
    const tree: Tree = new Map([...privateFiles, [basename(layout.settings), contents(0o600, text)]]);
    writeTree(folder, 0o700, tree, ownership.account);
  }
  return toBridge(plist, programFolder, privateFiles !== undefined);
}

/** The service has to own the log's folder, to rotate the log. An existing folder in another place is left alone. */
function stageLog({ layout, logFile: path, mayMakeLogFolder, ownership }: Desired, journal: Journal): void {
  const { account, newPrivateFolder } = ownership;
  const usual = dirname(layout.logFile);
  const owner = entryAt(usual)?.uid;
  const hasOtherOwner = layout.kind === 'daemon' && owner !== undefined && owner !== (account?.uid ?? 0);
  if (hasOtherOwner) journal.replace(usual, (staged) => writeTree(staged, 0o755, readTree(usual).tree, account));
  makeFolders(usual, 0o755, account);
  if (mayMakeLogFolder) makeFolders(dirname(path), 0o755, account);
  // This throws if the service could not write there.
  if (!newPrivateFolder && !hasOtherOwner) asServiceAccount(() => logFile(path));
}
