import { createHash } from 'node:crypto';
import { keyFromCommand } from '../auth/key-command.ts';
import { expiryNoteIn } from '../auth/key-expiry.ts';
import type { Credential, Service } from '../auth/login.ts';
import { parsePrivateKey } from '../auth/private-key.ts';
import { definitionOf, type KeyPrefix, keySources, LOGIN_SETTINGS, masked, NAMES, type Name } from './definitions.ts';
import type { Environment } from './environment.ts';
import type { SettingsReader } from './sources.ts';

const SECRETS: readonly string[] = NAMES.filter((name) => definitionOf(name).isSecret);

type KeyLoader = Extract<Credential, { kind: 'key' }>['key'];

/** The setting from which a service's key comes, if any. */
export function keySettingOf(service: Service, values: SettingsReader['values']): Name | undefined {
  return prefixesOf(service)
    .flatMap(keySources)
    .find((name) => values[name]);
}

function prefixesOf(service: Service): KeyPrefix[] {
  return service === 'controller' ? ['ANKA_PROXY_CONTROLLER_KEY', 'ANKA_API_KEY'] : ['ANKA_API_KEY'];
}

export function loginDigest({ values, files }: SettingsReader): string {
  const hash = createHash('sha256');
  for (const name of LOGIN_SETTINGS) hash.update(`${name}=${values[name]}\0`).update(files[name]?.bytes ?? '');
  return hash.digest('hex');
}

/** Returns a function that gives each service its credential. Services that share a key load it once. */
export function credentialReader(
  reader: SettingsReader,
  env: Environment,
): (service: Service) => Credential | undefined {
  const { values, problems, warnings } = reader;
  const loaders = new Map<Name, KeyLoader | undefined>();

  return (service) => {
    const idSetting = prefixesOf(service)
      .map((prefix) => `${prefix}_ID` as const)
      .find((name) => values[name]);
    const keySetting = keySettingOf(service, values);

    if (idSetting || keySetting) {
      if (!idSetting) problems.add("ANKA_API_KEY_ID is not set; set it, or --key-id, to the key's id");
      if (!keySetting)
        problems.add(
          'ANKA_API_KEY_FILE is not set; set it or --key-file, or ANKA_API_KEY_STRING or ANKA_API_KEY_COMMAND',
        );
      if (keySetting && !loaders.has(keySetting)) loaders.set(keySetting, readKey(reader, keySetting, env));
      const id = idSetting && reader.get(idSetting);
      const key = keySetting && loaders.get(keySetting);
      const expiresAt = keySetting && expiryNoteIn(reader.files[keySetting]?.bytes);
      return id && key
        ? { kind: 'key', id, key, expiresAt, isFromCommand: keySetting.endsWith('_COMMAND') }
        : undefined;
    }
    if (values.ANKA_ROOT_TOKEN) {
      warnings.add(
        `the root token gives every client of the proxy full access to the ${service}; enroll a UAK instead`,
      );
      const token = reader.get('ANKA_ROOT_TOKEN');
      return token ? { kind: 'root-token', token } : undefined;
    }
    if (values.ANKA_PROXY_CERT_FILE || values.ANKA_PROXY_KEYSTORE_FILE) return { kind: 'certificate' };
    problems.add('ANKA_API_KEY_ID and ANKA_API_KEY_FILE are not set; set them, or --key-id and --key-file, to a UAK');
    return undefined;
  };
}

function readKey(reader: SettingsReader, setting: Name, env: Environment): KeyLoader | undefined {
  const value = reader.values[setting] ?? '';
  if (setting.endsWith('_COMMAND')) {
    const withoutSecrets = Object.fromEntries(Object.entries(env).filter(([name]) => !SECRETS.includes(name)));
    return keyFromCommand({ setting, command: value, env: withoutSecrets });
  }
  const key = setting.endsWith('_FILE')
    ? readPrivateFile(reader, setting, parsePrivateKey)
    : reader.check(setting, () => parsePrivateKey(Buffer.from(value)));
  return key && (async () => key);
}

export function readPrivateFile<T>(reader: SettingsReader, setting: Name, parse: (bytes: Buffer) => T): T | undefined {
  const parsed = reader.file(setting, parse);
  if (parsed) warnIfExposed(reader, `${setting}: ${reader.values[setting]}`, reader.files[setting]?.mode);
  return parsed;
}

/** A settings file is as private as a key once it holds one. */
export function warnIfSecretsExposed(reader: SettingsReader, file: string | undefined): void {
  const holdsSecret = (name: Name) => {
    const value = reader.values[name] ?? '';
    return reader.origins[name] === 'file' && !name.endsWith('_COMMAND') && masked(name, value) !== value;
  };
  if (NAMES.some(holdsSecret)) warnIfExposed(reader, `the settings file ${file}`, reader.settingsFile?.mode);
}

function warnIfExposed(reader: SettingsReader, subject: string, mode = 0): void {
  if (mode & 0o044) reader.warnings.add(`${subject} can be read by other accounts; chmod 600 it`);
}
