// What a service needs of its settings, beyond what `serve` does.

import { checkLookUp, findUnknownNames } from '../../../shared/access/check.ts';
import { asFutureService } from '../../../shared/installation/service-account.ts';
import { entryAt } from '../../../shared/os/files.ts';
import { writableByOthers } from '../../../shared/os/writable.ts';
import { Problem } from '../../../shared/problem.ts';
import { INPUT_FILES, isCommand, NAMES, type Name } from '../../../shared/settings/definitions.ts';
import { LISTEN_SETTING, listenersOf } from '../../../shared/settings/settings.ts';
import { SettingsError, SettingsReader } from '../../../shared/settings/sources.ts';
import { admitsEveryone } from '../installed/migrate.ts';
import type { ProgramCopy } from '../installed/program.ts';
import type { NodeRecord } from '../installed/record.ts';
import type { Server } from '../installed/servers.ts';
import type { State } from '../installed/state.ts';
import { type Inputs, isChosenByServiceAccount } from './inputs.ts';
import { accessChanges, findShutOutAgents } from './new-defaults.ts';
import { isMadeByRotate, type Stored } from './stored-settings.ts';

export async function refuseUnfitSettings(inputs: Inputs, state: State): Promise<void> {
  const { cautions } = inputs.settings;
  const unknownNames = inputs.isStrict ? cautions.filter(({ code }) => code === 'unknown-setting') : [];
  const problems = [
    ...unknownNames,
    ...(await accessProblems(inputs, state)),
    ...unreadableFiles(inputs),
    ...unfixedPorts(inputs),
    ...untransferableFiles(inputs),
    ...uninheritableSettings(inputs),
  ];
  const warnings = cautions.filter((caution) => !problems.includes(caution));
  if (problems.length > 0) throw new SettingsError(problems, warnings);
}

/** A provisioning script that is run again still names the node's first key, and must not undo a rotation. */
export function refuseReplacedKey({ installed }: Inputs, stored: Stored, servers: Server[], record: NodeRecord): void {
  const present = installed.values.ANKA_API_KEY_FILE;
  const given = stored.values.ANKA_API_KEY_FILE;
  // The record lacks the old id if an earlier release made the rotation, or if it was killed as it ended. So any login
  // that this node has had before counts as replaced, where it would take the place of a key that `rotate` made.
  const leavesRotatedKey = isMadeByRotate(present) && given !== present;
  const wasHereBefore = (server: Server) => record.hasWorked(server) || Boolean(given && entryAt(given));
  const isReplaced = (server: Server) =>
    record.replacedKeyIds.includes(server.keyId ?? '') || (leavesRotatedKey && wasHereBefore(server));
  const replaced = servers.find(isReplaced);
  if (!replaced) return;
  const what = replaced.keyId ? `the key ${replaced.keyId}` : 'that credential';
  const remedy = 'leave it out to keep the present key, or go back to it with `config set`';
  throw new Problem('replaced-key', `nothing was changed, as \`rotate\` has replaced ${what}`, remedy);
}

/** A link is the operator's own arrangement, and a change would put a file in its place. */
export function refuseToReplaceLinks({ layout, ownership, installed }: Inputs, stored: Stored, writes: string[]): void {
  const replaced = ownership.newPrivateFolder ? [...writes, layout.settings] : writes;
  const link = replaced.find(
    (path) => path !== layout.program && path !== layout.privateDir && entryAt(path)?.isSymbolicLink(),
  );
  if (!link) return;
  const names = NAMES.filter((name) => stored.values[name] !== installed.values[name]);
  const canBeEdited = link === layout.settings && !ownership.newPrivateFolder && names.length > 0;
  const byHand = canBeEdited ? `edit ${names.join(', ')} in the file that it leads to, and run \`reload\`; or ` : '';
  throw new Problem(
    'link',
    `nothing was changed, as ${link} is a symbolic link`,
    `${byHand}put a real file in its place`,
  );
}

export async function collectWarnings(
  inputs: Inputs,
  stored: Stored,
  { version }: State,
  copy?: ProgramCopy,
): Promise<Problem[]> {
  const { settings } = inputs;
  return [
    ...settings.cautions,
    ...droppedSettings(inputs, stored),
    ...(await findUnknownNames(settings)),
    ...(admitsEveryone(version) ? accessChanges(settings) : []),
    ...(copy ? [...copy.warnings, ...replaceableCode(inputs, copy)] : []),
  ];
}

/** The look-up is proven with the rights of the account that the service will have. */
async function accessProblems({ layout, settings, ownership, mode }: Inputs, state: State): Promise<Problem[]> {
  const { uid = 0, account } = ownership;
  if (mode !== 'install' && mode !== 'edit') return [];
  const shutOut = admitsEveryone(state.version) ? await findShutOutAgents(settings, uid).catch(() => []) : [];
  return [...shutOut, ...(await asFutureService(layout, account, () => checkLookUp(settings, uid)))];
}

/** Loading the settings reads only the files that are used. The others have to be readable too. */
function unreadableFiles({ sources, settings }: Inputs): Problem[] {
  const unread = INPUT_FILES.filter((name) => settings.values[name] && !settings.files[name]);
  if (unread.length === 0) return [];
  const reader = new SettingsReader(sources);
  for (const name of unread) reader.file(name, () => {});
  return reader.errors;
}

function unfixedPorts({ settings }: Inputs): Problem[] {
  return listenersOf(settings)
    .filter(([, { port }]) => port === 0)
    .map(([name]) => new Problem('invalid', `${LISTEN_SETTING[name]} needs a fixed port in a service`));
}

function untransferableFiles({ ownership }: Inputs): Problem[] {
  return ownership.leftOut.map(
    (path) => new Problem('unreadable', `${path} cannot be handed to another account`, 'move it out of that folder'),
  );
}

/** The next account must not run a command, or write to a path, that the old one chose, unless it is stated. */
function uninheritableSettings(inputs: Inputs): Problem[] {
  const { layout, settings } = inputs;
  const { present, account } = inputs.ownership;
  if (!present || present.uid === account?.uid) return [];
  const isPowerful = (name: Name) =>
    isCommand(name) || (name === 'ANKA_PROXY_LOG_FILE' && settings.values[name] !== layout.logFile);
  return NAMES.filter((name) => isPowerful(name) && isChosenByServiceAccount(name, inputs)).map((name) => {
    const problem = `${name} may have been written by ${present.name}, so another account does not inherit it`;
    return new Problem('risky', problem, 'check it, and state it with --set');
  });
}

/** Only `--config` drops a setting without being asked to. The differences show its old value, if that is safe. */
function droppedSettings({ layout, sources, installed }: Inputs, stored: Stored): Problem[] {
  if (sources.file === layout.settings) return [];
  const isDropped = (name: Name) => installed.values[name] && !stored.values[name] && !sources.without?.includes(name);
  const warningFor = (name: Name) => new Problem('dropped', `${name} is dropped, as ${sources.file} lacks it`);
  return NAMES.filter(isDropped).map(warningFor);
}

function replaceableCode({ layout, ownership }: Inputs, { node }: ProgramCopy): Problem[] {
  if (layout.kind !== 'daemon' || ownership.account) return [];
  const weakSpot = writableByOthers(node) ?? writableByOthers(layout.program);
  if (!weakSpot) return [];
  const problem = `root would run code that another account can replace (${weakSpot})`;
  return [new Problem('risky', problem, 'install from a bundle, or use --run-as')];
}
