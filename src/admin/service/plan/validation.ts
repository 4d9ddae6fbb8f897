// What a service needs of its settings, beyond what `serve` does.

import { findGrantProblems, findUnenforceableGrants } from '../../../shared/access/grants.ts';
import { entryAt } from '../../../shared/os/files.ts';
import { Problem } from '../../../shared/problem.ts';
import { INPUT_FILES, isCommand, NAMES, type Name } from '../../../shared/settings/definitions.ts';
import { ACCOUNTS_SETTING, LISTEN_SETTING, listenersOf } from '../../../shared/settings/settings.ts';
import { SettingsError, SettingsReader } from '../../../shared/settings/sources.ts';
import { type InstalledProgram, type ProgramCopy, writableByOthers } from '../launchd/program.ts';
import type { CurrentState } from '../state.ts';
import type { Inputs } from './inputs.ts';
import { isChosenByServiceAccount } from './ownership.ts';
import type { Desired } from './plan.ts';

export async function refuseUnfitSettings(inputs: Inputs, { program }: CurrentState): Promise<void> {
  const { cautions } = inputs.settings;
  const unknownNames = inputs.isStrict ? cautions.filter(({ code }) => code === 'unknown-setting') : [];
  const problems = [
    ...unknownNames,
    ...(await unenforceableGrants(inputs)),
    ...unknownToInstalledVersion(inputs, program),
    ...unreadableFiles(inputs),
    ...unfixedPorts(inputs),
    ...untransferableFiles(inputs),
    ...uninheritableSettings(inputs),
  ];
  const warnings = cautions.filter((caution) => !problems.includes(caution));
  if (problems.length > 0) throw new SettingsError(problems, warnings);
}

/** A link is the operator's own arrangement, and a change would put a file in its place. */
export function refuseToReplaceLinks({ layout, writes, ownership, stored, installed }: Desired): void {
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

export async function collectWarnings(desired: Desired, copy?: ProgramCopy): Promise<Problem[]> {
  const { settings, ownership } = desired;
  return [
    ...settings.cautions,
    ...droppedSettings(desired),
    ...(await findGrantProblems(settings, ownership.uid)),
    ...(copy ? [...copy.warnings, ...replaceableCode(desired, copy)] : []),
  ];
}

function isNew(name: Name, { settings, installed }: Inputs): boolean {
  return settings.values[name] !== undefined && settings.values[name] !== installed.values[name];
}

async function unenforceableGrants(inputs: Inputs): Promise<Problem[]> {
  const { settings, ownership } = inputs;
  const isNewGuard = ownership.newPrivateFolder || Object.values(ACCOUNTS_SETTING).some((name) => isNew(name, inputs));
  return isNewGuard ? findUnenforceableGrants(settings, ownership.uid) : [];
}

function unknownToInstalledVersion(inputs: Inputs, program?: InstalledProgram): Problem[] {
  if (inputs.isInstall || !program) return [];
  return NAMES.filter((name) => isNew(name, inputs) && !program.knows(name)).map((name) => {
    const problem = `${name} would be ignored by version ${program.version}, which is installed`;
    return new Problem('unknown-setting', problem, 'upgrade it with `install` first');
  });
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
function droppedSettings({ layout, sources, installed, stored }: Desired): Problem[] {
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
