// The settings as the service will have them. Nothing that is in its folder already is overwritten or removed.
import { extname, join, relative } from 'node:path';
import { expiryNote } from '../auth/key-expiry.ts';
import { keySettingOf } from '../config/credentials.ts';
import { INPUT_FILES, KEY_PREFIXES, keySources, NAMES, type Name, type Values } from '../config/definitions.ts';
import type { Layout } from '../config/layout.ts';
import type { Settings } from '../config/settings.ts';
import { editSettingsFile } from '../config/settings-file.ts';
import { SettingsError, type SettingsReader } from '../config/sources.ts';
import { messageOf } from '../failure.ts';
import { entryAt, holds, type Tree } from '../system/files.ts';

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

export interface Stored {
  values: Values;
  text: Buffer;
  /** New files for the private folder, by name. */
  copies: Map<string, Buffer>;
}

export interface Storing {
  layout: Layout;
  /** The installed settings alone. */
  installed: SettingsReader;
  /** Whether a setting's value comes from there. */
  isInstalled(name: Name): boolean;
  /** What is left of the private folder, if that goes to another account. */
  handedOver?: Tree;
  isInstall: boolean;
}

export async function storeSettings(settings: Settings, storing: Storing): Promise<Stored> {
  const { layout, installed, isInstalled, handedOver, isInstall } = storing;
  const values: Values = { ...settings.values };
  if (isInstall) values.ANKA_PROXY_LOG_FILE ??= layout.logFile;
  const keys = await keysInUse(settings);
  const usesRootToken = settings.services.some(({ credential }) => credential.kind === 'root-token');
  for (const name of KEY_PREFIXES.flatMap(keySources)) if (!keys.has(name) && !isInstalled(name)) delete values[name];
  if (!usesRootToken && !isInstalled('ANKA_ROOT_TOKEN')) delete values.ANKA_ROOT_TOKEN;

  const copies = new Map<string, Buffer>();
  const copy = (name: Name, bytes: Buffer) => {
    const file = freeName(layout, COPIES[name] ?? `${name.toLowerCase().replaceAll('_', '-')}.pem`, bytes);
    copies.set(file, bytes);
    values[name] = join(layout.secrets, file);
  };
  for (const name of INPUT_FILES) {
    const within = relative(layout.secrets, values[name] ?? '/');
    const canStay = handedOver ? handedOver.has(within) : isInstalled(name) || !within.startsWith('../');
    const bytes = keys.get(name) ?? settings.files[name]?.bytes;
    if (!values[name] || canStay) continue;
    if (bytes) copy(name, bytes);
    else delete values[name];
  }
  for (const [name, bytes] of keys) {
    if (!bytes || !name.endsWith('_STRING') || isInstalled(name)) continue;
    delete values[name];
    copy(name.replace('_STRING', '_FILE') as Name, bytes);
  }

  // Comments stay: those of the installed file, or else those of the one that the operator gave.
  const old = installed.problems.size === 0 ? installed.settingsFile?.bytes : undefined;
  const base = old ?? settings.settingsFile?.bytes ?? Buffer.from(SETTINGS_HEADER);
  const edits = NAMES.filter((name) => !old || values[name] !== installed.values[name]);
  return { values, copies, text: edit(base, new Map(edits.map((name) => [name, values[name]]))) };
}

/** The key settings that count, each with its key as plain PEM unless it is a command. */
async function keysInUse({ services, values }: Settings): Promise<Map<Name, Buffer | undefined>> {
  const keys = new Map<Name, Buffer | undefined>();
  for (const { service, credential } of services) {
    const setting = keySettingOf(service, values);
    if (credential.kind !== 'key' || !setting) continue;
    const pem = !setting.endsWith('_COMMAND') && (await credential.key()).export({ type: 'pkcs1', format: 'pem' });
    const note = credential.expiresAt ? expiryNote(credential.expiresAt) : '';
    keys.set(setting, pem ? Buffer.from(pem + note) : undefined);
  }
  return keys;
}

/** `key.pem`, `key-2.pem` and so on: the first that is free, or holds these very bytes. */
function freeName({ secrets }: Layout, wanted: string, bytes: Buffer): string {
  for (let number = 1; ; number++) {
    const name = number === 1 ? wanted : wanted.replace(extname(wanted), `-${number}$&`);
    const entry = entryAt(join(secrets, name));
    if (!entry || (entry.isFile() && entry.size === bytes.length && holds(join(secrets, name), bytes))) return name;
  }
}

function edit(bytes: Buffer, changes: Map<Name, string | undefined>): Buffer {
  try {
    return editSettingsFile(bytes, changes);
  } catch (error) {
    throw new SettingsError([messageOf(error)]);
  }
}
