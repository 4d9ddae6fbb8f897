// Writes every file of a plan beside its place, and then the undo file. The service sees none of them yet.
import { chmodSync, closeSync, constants, mkdirSync, openSync } from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { codeOf, isDiskFull, messageOf } from '../../shared/failure.ts';
import {
  contents,
  copyEntry,
  entryAt,
  holds,
  makeFolders,
  makeLink,
  readTree,
  remove,
  writeExactly,
  writeTree,
} from '../../shared/os/files.ts';
import { asRootIfSafe, asServiceAccount } from '../../shared/os/rights.ts';
import { INPUT_FILES } from '../../shared/settings/definitions.ts';
import { VERSION } from '../../shared/version.ts';
import type { Server } from './installed/servers.ts';
import type { State } from './installed/state.ts';
import {
  discardUndo,
  hashOf,
  involvesFolder,
  keptAt,
  type Replacement,
  stagedAt,
  type Undo,
  writeUndo,
} from './installed/undo.ts';
import { nodeIn } from './launchd/plist.ts';
import type { Plan } from './plan/plan.ts';

/** A path, and how to write what is to be there under another name. */
type Write = [path: string, write: (staged: string) => void];

/** If this throws, it has removed what it wrote. */
export function stage({ job, service }: State, plan: Plan, mustServe: Server[]): Undo {
  const { layout, program, ownership, writes, isFirstInstallation } = plan;
  const programFolder = freeProgramFolder(plan);
  try {
    refuseIfEdited(plan);
    if (program) writeTree(programFolder, 0o755, program);
    prepareLog(plan);
    if (writes.includes(layout.privateDir) && !ownership.newPrivateFolder)
      asRootIfSafe(layout.privateDir, () => chmodSync(layout.privateDir, 0o700));
    const undo: Undo = {
      files: writesOf(plan, programFolder).map(stageFile),
      mustServe: mustServe.map(({ name }) => name),
      wasLoaded: job !== undefined,
      pid: service?.health.pid,
      settingsDigest: service?.health.inForce?.settings,
    };
    if (undo.files.length > 0 && !isFirstInstallation) writeUndo(layout, undo);
    return undo;
  } catch (error) {
    discardUndo(layout);
    remove(programFolder);
    throw Object.assign(error as Error, { message: `nothing was changed: ${messageOf(error)}` });
  }
}

function stageFile([path, write]: Write): Replacement {
  write(stagedAt(path));
  // Where a folder is involved, `apply` moves the old entry aside instead.
  if (entryAt(path) && !involvesFolder(path, stagedAt(path))) copyEntry(path, keptAt(path));
  return { path, oldHash: hashOf(path), newHash: hashOf(stagedAt(path)) };
}

/** In an order in which the service can start after each rename, unless a folder is being replaced. */
function writesOf(plan: Plan, programFolder: string): Write[] {
  const { layout, plist = '', serviceJson, writes, installed, ownership, isFirstInstallation } = plan;
  const ifNeeded = (write: Write) => (writes.includes(write[0]) ? [write] : []);
  const job = ifNeeded(file(layout.plist, 0o644, plist));
  const program = [
    ...ifNeeded([layout.program, (staged) => makeLink(staged, relative(layout.home, programFolder))]),
    ...ifNeeded(file(layout.serviceJson, 0o644, serviceJson)),
  ];
  const data = [...logWrites(plan), ...privateWrites(plan)];
  // The program comes first, as new settings may need it, unless it would refuse the settings that are there now.
  const others = installed.errors.length > 0 ? [...data, ...program] : [...program, ...data];
  // The plist comes first, as the old one may name a Node that goes with the old program. It comes last if it names
  // something that the change brings: the files of a first installation, an account, or a Node in the new program.
  const needsOthers = isFirstInstallation || ownership.newPrivateFolder || nodeIn(plist)?.startsWith(layout.program);
  return needsOthers ? [...others, ...job] : [...job, ...others];
}

const file = (path: string, mode: number, bytes: Buffer | string): Write => [
  path,
  (staged) => writeExactly(staged, contents(mode, bytes)),
];

/** Keys and certificates come first, because the settings name them. */
function privateWrites({ layout, stored, record, writes, ownership }: Plan): Write[] {
  const { newPrivateFolder, account } = ownership;
  const files = new Map<string, Buffer | string>(stored.copies);
  if (newPrivateFolder || record.isNew) files.set(basename(layout.record), record.text);
  if (newPrivateFolder || writes.includes(layout.settings)) files.set(basename(layout.settings), stored.text);
  if (!newPrivateFolder) return [...files].map(([name, bytes]) => file(join(layout.privateDir, name), 0o600, bytes));

  const tree = new Map(newPrivateFolder);
  for (const [name, bytes] of files) tree.set(name, contents(0o600, bytes));
  return [[layout.privateDir, (staged) => writeTree(staged, 0o700, tree, account)]];
}

/** The service has to own the log's folder, to rotate the log. */
function logWrites({ layout, ownership }: Plan): Write[] {
  const folder = dirname(layout.logFile);
  if (layout.kind === 'agent' || entryAt(folder)?.uid === ownership.uid) return [];
  return [[folder, (staged) => writeTree(staged, 0o755, readTree(folder).tree, ownership.account)]];
}

/** Throws if the service could not write a log that is not in the usual place. */
function prepareLog({ layout, logFile, mayMakeLogFolder, ownership }: Plan): void {
  makeFolders(dirname(layout.logFile), 0o755, ownership.account);
  if (mayMakeLogFolder) makeFolders(dirname(logFile), 0o755, ownership.account);
  if (logFile === layout.logFile || ownership.newPrivateFolder) return;
  try {
    asServiceAccount(() => {
      mkdirSync(dirname(logFile), { recursive: true });
      closeSync(openSync(logFile, constants.O_WRONLY | constants.O_CREAT | constants.O_NONBLOCK, 0o644));
    });
  } catch (error) {
    if (!isDiskFull(error)) throw new Error(`${logFile} cannot be written (${codeOf(error)}); choose another file`);
  }
}

/** The wait for a quiet moment may have taken half an hour, and a file that was edited since has not been tried. */
function refuseIfEdited({ layout, installed, settings, stored, ownership }: Plan): void {
  const refuse = (path: string) => new Error(`${path} was edited meanwhile; run the command again`);
  if (entryAt(layout.settings) && !holds(layout.settings, installed.settingsFile?.bytes ?? ''))
    throw refuse(layout.settings);
  if (ownership.newPrivateFolder && ownership.privateHash !== hashOf(layout.privateDir))
    throw refuse(layout.privateDir);
  for (const name of INPUT_FILES) {
    const path = settings.values[name];
    const read = settings.files[name];
    const isUsedInPlace = path && read && path === stored.values[name];
    if (isUsedInPlace && !holds(path, read.bytes)) throw refuse(path);
  }
}

/** A program's folder never changes, so each copy gets a name of its own. */
function freeProgramFolder({ layout }: Plan): string {
  let folder = join(layout.programs, VERSION);
  for (let number = 2; entryAt(folder); number++) folder = join(layout.programs, `${VERSION}-${number}`);
  return folder;
}
