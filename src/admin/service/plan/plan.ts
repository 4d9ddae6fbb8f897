// What a command would write, and what it would do to the service. Making a plan changes nothing.
import { join } from 'node:path';
import type { Health } from '../../../shared/contracts/health.ts';
import { digestSettingsFile } from '../../../shared/installation/in-force.ts';
import { readServiceJson, type ServiceJson } from '../../../shared/installation/layout.ts';
import { addressOf, hostAndPort, localUrl } from '../../../shared/net/addresses.ts';
import { entryAt, holds, readText, type Tree } from '../../../shared/os/files.ts';
import type { Problem } from '../../../shared/problem.ts';
import type { Name } from '../../../shared/settings/definitions.ts';
import { LISTEN_SETTING, listenersOf, type Settings, URL_SETTING } from '../../../shared/settings/settings.ts';
import { type Link, planLinks } from '../installed/links.ts';
import { isInstalled, planProgram, thisProgram } from '../installed/program.ts';
import { NodeRecord } from '../installed/record.ts';
import { type Server, serversOf, usesLogin } from '../installed/servers.ts';
import type { ServiceState, State } from '../installed/state.ts';
import { buildPlist, sessionTypesIn, withExitTimeout } from '../launchd/plist.ts';
import { listDifferences } from './differences.ts';
import { type Inputs, isChosenByServiceAccount, type Request, readInputs } from './inputs.ts';
import { planStoredSettings, type Stored } from './stored-settings.ts';
import { collectWarnings, refuseReplacedKey, refuseToReplaceLinks, refuseUnfitSettings } from './validation.ts';

/** What is done to the service. With `write only` it gets the files at its next start. */
export type Action = 'none' | 'write only' | 'reload' | 'restart' | 'stop';

/** The installation's files as they are to be. */
interface Files {
  stored: Stored;
  /** Missing if the installed program stays. */
  program?: Tree;
  plist?: string;
  serviceJson: string;
}

export interface Plan extends Inputs, Files {
  action: Action;
  /** There is no plist yet, so there is nothing to go back to. */
  isFirstInstallation: boolean;
  /** It is a first installation, or the repeat of one whose login has not worked yet. */
  hasNeverWorked: boolean;
  /** The paths that are not yet as they are to be. */
  writes: string[];
  links: Link[];
  changesAnything: boolean;
  /** One line for each difference from what is installed. */
  differences: string[];
  warnings: Problem[];
  logFile: string;
  /** False if the service's account may have chosen the log's path, because root must not make folders for it. */
  mayMakeLogFolder: boolean;
  /** Where the service has listened so far. Empty if it has never worked, as no client points there yet. */
  formerListen: Partial<Settings['listen']>;
  record: NodeRecord;
  /** What health will show once the settings are in force. */
  settingsDigest: string;
  servers: Server[];
}

/** Throws a SettingsError if the settings are not fit for a service. */
export async function planChange(state: State, request: Request): Promise<Plan> {
  const { layout } = state;
  const inputs = await readInputs(layout, request);
  await refuseUnfitSettings(inputs, state);
  const { settings, ownership, isInstall } = inputs;
  const copy = isInstall ? planProgram(thisProgram(), layout) : undefined;
  const makesLinks = request.makesLinks ?? !readServiceJson(layout).noLinks;
  const stored = planStoredSettings(inputs);
  const files: Files = {
    stored,
    program: copy && !isInstalled(copy.tree, layout) ? copy.tree : undefined,
    plist: planPlist(inputs, copy?.node),
    serviceJson: planServiceJson(inputs, makesLinks, state.service),
  };
  const writes = pathsToWrite(inputs, files);
  refuseToReplaceLinks(inputs, stored, writes);

  const record = new NodeRecord(layout);
  const servers = serversOf(settings, record.digestKey);
  const withNewLogin = servers.filter((server) => !usesLogin(server, state.service?.health));
  if (isInstall) refuseReplacedKey(inputs, stored, withNewLogin, record);
  const differences = listDifferences(inputs, stored, files.program !== undefined, state, record);
  // A new account must not go back to settings that the old one could have edited.
  if (ownership.newPrivateFolder) record.confirmedSettings = undefined;

  const { links, warnings } = isInstall && makesLinks ? planLinks(layout) : { links: [], warnings: [] };
  const settingsDigest = digestSettingsFile(record.digestKey, stored.text);
  const isInForce = (health: Health) =>
    health.inForce?.settings === settingsDigest && servers.every((server) => usesLogin(server, health));
  const isFirstInstallation = !entryAt(layout.plist);
  const hasNeverWorked = isFirstInstallation || (!files.program && record.hasNoLogins);
  const action = chooseAction(inputs, writes, state, isInForce);
  return {
    ...inputs,
    ...files,
    action,
    isFirstInstallation,
    hasNeverWorked,
    writes,
    links,
    changesAnything: writes.length > 0 || links.length > 0 || action === 'reload' || action === 'restart',
    differences: [...differences, ...links.map(({ path }) => `link: ${path}`)],
    warnings: [...(await collectWarnings(inputs, stored, state, copy)), ...warnings],
    logFile: settings.logFile ?? layout.logFile,
    mayMakeLogFolder: !isChosenByServiceAccount('ANKA_PROXY_LOG_FILE', inputs),
    formerListen: hasNeverWorked ? {} : formerListeners(inputs, state.service),
    record,
    settingsDigest,
    servers,
  };
}

/** `install` passes its `node`, and writes the whole plist. The other commands keep the one that is there, if any. */
function planPlist({ layout, settings, installed, ownership, sessionType }: Inputs, node?: string): string | undefined {
  const { drainMs } = settings;
  const present = readText(layout.plist);
  if (node) {
    const runAs = ownership.account?.name;
    return buildPlist({ layout, node, drainMs, runAs, sessionType: sessionType ?? sessionTypesIn(present)[0] });
  }
  if (!present) return undefined;
  return installed.get('ANKA_PROXY_DRAIN_TIMEOUT') === drainMs ? present : withExitTimeout(present, drainMs);
}

function planServiceJson({ layout, settings, ownership }: Inputs, makesLinks: boolean, service?: ServiceState): string {
  const opsListen = hostAndPort(settings.listen.ops);
  const runningAt = service ? hostAndPort(service.ops) : opsListen;
  const serviceJson: ServiceJson = {
    opsListen,
    // The former address is kept until the address changes again, so that the same command twice writes the same file.
    formerOpsListen: runningAt === opsListen ? readServiceJson(layout).formerOpsListen : runningAt,
    logFile: settings.logFile ?? layout.logFile,
    runAs: ownership.account?.name,
    noLinks: makesLinks ? undefined : true,
  };
  return `${JSON.stringify(serviceJson, null, 2)}\n`;
}

function pathsToWrite({ layout, ownership }: Inputs, { stored, program, plist, serviceJson }: Files): string[] {
  const isAsPlanned = (path: string, mode: number, bytes: Buffer | string) => holds(path, bytes) && hasMode(path, mode);
  const paths: string[] = [];
  if (program) paths.push(layout.program);
  if (ownership.newPrivateFolder || !hasMode(layout.privateDir, 0o700)) paths.push(layout.privateDir);
  for (const name of stored.copies.keys()) paths.push(join(layout.privateDir, name));
  if (!isAsPlanned(layout.settings, 0o600, stored.text)) paths.push(layout.settings);
  if (!isAsPlanned(layout.serviceJson, 0o644, serviceJson)) paths.push(layout.serviceJson);
  if (plist && !isAsPlanned(layout.plist, 0o644, plist)) paths.push(layout.plist);
  return paths;
}

/** A link passes with any mode, because it is the operator's own arrangement. */
function hasMode(path: string, mode: number): boolean {
  const entry = entryAt(path);
  return entry !== undefined && (entry.isSymbolicLink() || (entry.mode & 0o777) === mode);
}

function chooseAction(inputs: Inputs, writes: string[], state: State, isInForce: (health: Health) => boolean): Action {
  const { mode, layout, ownership, isInstall } = inputs;
  const { job, service } = state;
  if (mode === 'reload' || mode === 'restart') return mode;
  if (mode === 'install, no start' || (mode === 'edit' && !job)) return 'write only';
  // An earlier command may have written what needs a restart, and not have restarted the service.
  if (!service?.runsInstalledProgram || writes.includes(layout.program) || ownership.newPrivateFolder) return 'restart';
  // Only `install` rewrites the plist. The others change at most its ExitTimeOut, which is not worth a restart.
  if (isInstall && (writes.includes(layout.plist) || !service.runsInstalledPlist)) return 'restart';
  if (movesListener(inputs, service.health)) return 'restart';
  return writes.length === 0 && isInForce(service.health) && !service.health.reloadError ? 'none' : 'reload';
}

function movesListener({ settings, installed }: Inputs, { listeners, pendingRestart }: Health): boolean {
  return listenersOf(settings).some(([name, address]) => {
    if (!listeners[name]) return false;
    // Health gives 127.0.0.1 for a listener on all addresses too, so the host is also compared with the file's.
    const isOtherHost = installed.get(LISTEN_SETTING[name]).host !== address.host;
    return listeners[name] !== localUrl(address) || isOtherHost || pendingRestart.includes(LISTEN_SETTING[name]);
  });
}

function formerListeners({ layout, installed }: Inputs, service?: ServiceState): Plan['formerListen'] {
  const former = (name: 'registry' | 'queue', urlSetting: Name) => {
    const running = service?.health.listeners[name];
    if (service) return running ? addressOf(new URL(running)) : undefined;
    return entryAt(layout.plist) && installed.values[urlSetting] ? installed.get(LISTEN_SETTING[name]) : undefined;
  };
  return { registry: former('registry', URL_SETTING.registry), queue: former('queue', URL_SETTING.controller) };
}
