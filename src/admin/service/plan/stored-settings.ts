// Works out the settings file that the service will have, and the copies of keys and certificates that it will name.
// This writes nothing. A copy never takes the name of a file that is in the private folder already.
import { basename, extname, join, relative } from 'node:path';
import { formatKeyFile, parseKeyFile } from '../../../shared/auth/private-key.ts';
import { entryAt, holds, pathsIn } from '../../../shared/os/files.ts';
import { Problem } from '../../../shared/problem.ts';
import { keySettingOf } from '../../../shared/settings/credentials.ts';
import {
  INPUT_FILES,
  isCommand,
  KEY_PREFIXES,
  keySources,
  NAMES,
  type Name,
  settingNamed,
  type Values,
} from '../../../shared/settings/definitions.ts';
import type { Settings } from '../../../shared/settings/settings.ts';
import { editSettingsFile } from '../../../shared/settings/settings-editor.ts';
import { parseSettingsFile } from '../../../shared/settings/settings-file.ts';
import { SettingsError } from '../../../shared/settings/sources.ts';
import type { Inputs } from './inputs.ts';

export const SETTINGS_HEADER = '# Settings of anka-auth-proxy, one NAME=value on each line. See docs/settings.md.\n';

/** What the copy of a file that a setting names is called. */
const COPIES: Partial<Record<Name, string>> = {
  ANKA_API_KEY_FILE: 'key.pem',
  ANKA_PROXY_CONTROLLER_KEY_FILE: 'controller-key.pem',
  ANKA_PROXY_CA_FILE: 'ca.pem',
  ANKA_PROXY_CERT_FILE: 'client-cert.pem',
  ANKA_PROXY_CERT_KEY_FILE: 'client-key.pem',
  ANKA_PROXY_KEYSTORE_FILE: 'client.p12',
};

/** A key that `rotate` makes is named by its id. */
export const rotatedKeyName = (id: string): string => `uak-${encodeURIComponent(id)}.pem`;

export const isMadeByRotate = (path = ''): boolean => /^uak-.*\.pem$/.test(basename(path));

export interface Stored {
  values: Values;
  text: Buffer;
  /** New files for the private folder, by name. */
  copies: Map<string, Buffer>;
  /** Names in the installed file that are no settings, and whose lines go. */
  droppedNames: string[];
}

/** The key settings that the service will use, each with its key as plain PEM. A key command has no value. */
type Keys = Map<Name, Buffer | undefined>;

export function planStoredSettings(inputs: Inputs): Stored {
  const { layout, settings, isInstall } = inputs;
  const values: Values = { ...settings.values };
  if (isInstall) values.ANKA_PROXY_LOG_FILE ??= layout.logFile;
  const keys = keysInUse(settings);
  for (const name of unusedCredentials(inputs, keys)) delete values[name];

  const copies = new Map<string, Buffer>();
  const storeAsFile = (name: Name, bytes: Buffer) => {
    const path = placeFor(name, bytes, inputs);
    if (!entryAt(path)) copies.set(basename(path), bytes);
    values[name] = path;
  };
  for (const name of INPUT_FILES.filter((name) => needsCopy(name, values[name], inputs))) {
    const bytes = keys.get(name) ?? settings.files[name]?.bytes;
    if (bytes) storeAsFile(name, bytes);
    else delete values[name];
  }
  for (const [fileSetting, stringSetting] of KEY_PREFIXES.map(keySources)) {
    const bytes = keys.get(stringSetting);
    if (!bytes || isFromInstalledFile(stringSetting, inputs)) continue;
    delete values[stringSetting];
    storeAsFile(fileSetting, bytes);
  }
  const droppedNames = strayNamesToDrop(inputs);
  return { values, copies, droppedNames, text: settingsText(values, droppedNames, inputs) };
}

function isFromInstalledFile(name: Name, { layout, sources, settings }: Inputs): boolean {
  return sources.file === layout.settings && settings.origins[name] === 'file';
}

function keysInUse({ services, values, files }: Settings): Keys {
  const keys: Keys = new Map();
  for (const { service, credential } of services) {
    const setting = keySettingOf(service, values);
    if (credential.kind !== 'key' || !setting) continue;
    const given = files[setting]?.bytes ?? Buffer.from(values[setting] ?? '');
    keys.set(setting, isCommand(setting) ? undefined : Buffer.from(formatKeyFile(parseKeyFile(given))));
  }
  return keys;
}

/** A credential that is only in the shell, and that the service would not use, is not stored. */
function unusedCredentials(inputs: Inputs, keys: Keys): Name[] {
  const names: Name[] = KEY_PREFIXES.flatMap(keySources).filter((name) => !keys.has(name));
  const usesRootToken = inputs.settings.services.some(({ credential }) => credential.kind === 'root-token');
  if (!usesRootToken) names.push('ANKA_ROOT_TOKEN');
  return names.filter((name) => !isFromInstalledFile(name, inputs));
}

function needsCopy(name: Name, path: string | undefined, inputs: Inputs): boolean {
  if (!path) return false;
  const { newPrivateFolder } = inputs.ownership;
  const withinPrivate = relative(inputs.layout.privateDir, path);
  if (newPrivateFolder) return !newPrivateFolder.has(withinPrivate);
  return withinPrivate.startsWith('../') && !isFromInstalledFile(name, inputs);
}

/**
 * Returns the path for a copy. If the file in use has these bytes, it stays, so that the same command twice changes
 * nothing. Otherwise the path is the first of `key.pem`, `key-2.pem` and so on that is free or has these bytes.
 */
function placeFor(name: Name, bytes: Buffer, { layout, installed }: Inputs): string {
  const hasBytes = (path: string) => {
    const entry = entryAt(path);
    return entry?.isFile() && entry.size === bytes.length && holds(path, bytes);
  };
  const inUse = installed.values[name];
  if (inUse && pathsIn(layout.privateDir).includes(inUse) && hasBytes(inUse)) return inUse;

  const first = COPIES[name] ?? `${name.toLowerCase().replaceAll('_', '-')}.pem`;
  for (let number = 1; ; number++) {
    const path = join(layout.privateDir, number === 1 ? first : first.replace(extname(first), `-${number}$&`));
    if (!entryAt(path) || hasBytes(path)) return path;
  }
}

/** Comments stay: those of the installed file, or else those of the one that the operator gave. */
function settingsText(values: Values, droppedNames: string[], inputs: Inputs): Buffer {
  const { layout, sources, settings, installed, editedNames } = inputs;
  const isSound = installed.errors.length === 0 || sources.file === layout.settings;
  const present = isSound ? installed.settingsFile?.bytes : undefined;
  const base = present ?? settings.settingsFile?.bytes ?? Buffer.from(SETTINGS_HEADER);
  const mayBeMistaken = (name: Name) => installed.errors.length > 0 && editedNames.includes(name);
  const changed = NAMES.filter((name) => !present || values[name] !== installed.values[name] || mayBeMistaken(name));
  const edits = new Map<string, string | undefined>(changed.map((name) => [name, values[name]]));
  for (const name of droppedNames) edits.set(name, undefined);
  try {
    return editSettingsFile(base, edits);
  } catch (error) {
    throw new SettingsError([Problem.from(error)]);
  }
}

/** The installed lines that name no setting go, unless the file that the command has read holds them too. */
function strayNamesToDrop({ settings, installed }: Inputs): string[] {
  if (!installed.settingsFile || !settings.settingsFile) return [];
  const given = parseSettingsFile(settings.settingsFile.bytes).values;
  const present = parseSettingsFile(installed.settingsFile.bytes).values;
  return Object.keys(present).filter((name) => !settingNamed(name) && !Object.hasOwn(given, name));
}
