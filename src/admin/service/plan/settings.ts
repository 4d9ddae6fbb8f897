// The planner of every command that leaves the service with some settings: all but `stop` and `uninstall`.
import { join } from 'node:path';
import { digestLogins, digestSettingsFile } from '../../../shared/installation/in-force.ts';
import { entryAt, holds } from '../../../shared/os/files.ts';
import { LOGIN_SETTINGS } from '../../../shared/settings/definitions.ts';
import { URL_SETTING } from '../../../shared/settings/settings.ts';
import { planLinks } from '../files/links.ts';
import { isInstalled, isSameCodeInstalled, type ProgramCopy, planProgram, thisProgram } from '../launchd/program.ts';
import { NodeRecord } from '../record.ts';
import { serversOf } from '../servers.ts';
import type { CurrentState } from '../state.ts';
import { chooseAction } from './action.ts';
import { listDifferences, unusedFiles } from './differences.ts';
import { type Inputs, type Request, readInputs } from './inputs.ts';
import { planPlist, planServiceJson } from './job-files.ts';
import { isChosenByServiceAccount } from './ownership.ts';
import { type Desired, NO_CHANGE, type Plan } from './plan.ts';
import { planStoredSettings } from './stored-settings.ts';
import { collectWarnings, refuseToReplaceLinks, refuseUnfitSettings } from './validation.ts';

/** Throws a SettingsError if the settings are not fit for a service. */
export async function planSettings(state: CurrentState, request: Request): Promise<Plan> {
  const inputs = await readInputs(state.layout, request);
  await refuseUnfitSettings(inputs, state);
  const copy = inputs.isInstall ? planProgram(thisProgram(), state.layout) : undefined;
  const desired = await planDesired(inputs, copy, state);
  refuseToReplaceLinks(desired);

  const { links, warnings } = request.makesLinks ? planLinks(state.layout) : { links: [], warnings: [] };
  return {
    ...NO_CHANGE,
    action: chooseAction(desired, state),
    desired,
    linksToMake: links,
    differences: [...listDifferences(desired, state), ...links.map(({ path }) => `link: ${path}`)],
    warnings: [...(await collectWarnings(desired, copy)), ...warnings],
  };
}

async function planDesired(inputs: Inputs, copy: ProgramCopy | undefined, state: CurrentState): Promise<Desired> {
  const { layout, settings, installed, ownership } = inputs;
  const stored = await planStoredSettings(inputs);
  const logFile = settings.logFile ?? layout.logFile;
  const files = {
    stored,
    program: copy && !isInstalled(copy.tree, layout) ? copy.tree : undefined,
    plist: planPlist(inputs, copy?.node),
    serviceJson: planServiceJson(inputs, logFile, state.service),
  };

  const record = new NodeRecord(layout);
  // A new account must not go back to settings that the old one could have edited.
  if (ownership.newPrivateFolder) record.confirmedSettings = undefined;
  const digests = {
    settings: digestSettingsFile(record.digestKey, stored.text),
    logins: digestLogins(record.digestKey, settings.services),
  };
  const loginSettings = [...LOGIN_SETTINGS, ...Object.values(URL_SETTING)];

  return {
    ...inputs,
    ...files,
    isFirstInstallation: !entryAt(layout.plist),
    willRunThisProgram: inputs.isInstall || isSameCodeInstalled(thisProgram(), layout),
    logFile,
    mayMakeLogFolder: !isChosenByServiceAccount('ANKA_PROXY_LOG_FILE', inputs),
    writes: pathsToWrite(inputs, files),
    unused: unusedFiles(inputs, stored),
    record,
    digests,
    servers: serversOf(settings, digests.logins),
    changesLogin: loginSettings.some((name) => stored.values[name] !== installed.values[name]),
  };
}

type DesiredFiles = Pick<Desired, 'stored' | 'program' | 'plist' | 'serviceJson'>;

function pathsToWrite({ layout, ownership }: Inputs, { stored, program, plist, serviceJson }: DesiredFiles): string[] {
  const paths: string[] = [];
  if (program) paths.push(layout.program);
  if (ownership.newPrivateFolder || !hasMode(layout.privateDir, 0o700)) paths.push(layout.privateDir);
  for (const name of stored.copies.keys()) paths.push(join(layout.privateDir, name));
  if (!isAsDesired(layout.settings, 0o600, stored.text)) paths.push(layout.settings);
  if (!isAsDesired(layout.serviceJson, 0o644, serviceJson)) paths.push(layout.serviceJson);
  if (plist && !isAsDesired(layout.plist, 0o644, plist)) paths.push(layout.plist);
  return paths;
}

function isAsDesired(path: string, mode: number, bytes: Buffer | string): boolean {
  return holds(path, bytes) && hasMode(path, mode);
}

/** A link passes with any mode, because it is the operator's own arrangement. */
function hasMode(path: string, mode: number): boolean {
  const entry = entryAt(path);
  return entry !== undefined && (entry.isSymbolicLink() || (entry.mode & 0o777) === mode);
}
