import { keyFromCommand } from '../auth/key-command.ts';
import { expiryNoteIn } from '../auth/key-expiry.ts';
import type { Credential, Service } from '../auth/login.ts';
import { parsePrivateKey, publicDer } from '../auth/private-key.ts';
import {
  definitionOf,
  isCommand,
  type KeyPrefix,
  keySources,
  masked,
  NAMES,
  type Name,
  NETWORK_SETTINGS,
} from './definitions.ts';
import type { Environment } from './environment.ts';
import type { SettingsReader } from './sources.ts';

const SECRETS: readonly string[] = NAMES.filter((name) => definitionOf(name).isSecret);

type IdSetting = `${KeyPrefix}_ID`;
type KeyLoader = Extract<Credential, { kind: 'key' }>['key'];

/** The setting from which a service's key comes, if any. */
export function keySettingOf(service: Service, values: SettingsReader['values']): Name | undefined {
  return prefixesOf(service)
    .flatMap(keySources)
    .find((name) => values[name]);
}

function idSettingOf(service: Service, values: SettingsReader['values']): IdSetting | undefined {
  return prefixesOf(service)
    .map((prefix) => `${prefix}_ID` as const)
    .find((name) => values[name]);
}

/** The controller uses the registry's key unless it has one of its own. */
function prefixesOf(service: Service): KeyPrefix[] {
  return service === 'controller' ? ['ANKA_PROXY_CONTROLLER_KEY', 'ANKA_API_KEY'] : ['ANKA_API_KEY'];
}

/**
 * Equal for two logins with the same credential, certificates and proxies, wherever their files lie. It may hold a secret.
 * The digests that a node has stored are made from this text, so its form has to stay.
 */
export async function identifyLogin(service: Service, credential: Credential, reader: SettingsReader): Promise<string> {
  const { values, files } = reader;
  const route = NETWORK_SETTINGS.flatMap((name) => {
    const value = definitionOf(name).isPath ? files[name]?.bytes.toString('base64') : values[name];
    return value ? [name, value] : [];
  });
  const keySetting = keySettingOf(service, values);
  return JSON.stringify([await identifyCredential(credential, keySetting && values[keySetting]), route]);
}

async function identifyCredential(credential: Credential, keySource?: string): Promise<unknown> {
  if (credential.kind !== 'key') return credential;
  if (credential.isFromCommand) return [credential.id, keySource];
  return [credential.id, publicDer(await credential.key()).toString('base64')];
}

/** Gives each service its credential. Services that share a key load it once. */
export class CredentialReader {
  readonly #reader: SettingsReader;
  readonly #commandEnv: Environment;
  readonly #loaders = new Map<Name, KeyLoader | undefined>();

  constructor(reader: SettingsReader, commandEnv: Environment) {
    this.#reader = reader;
    this.#commandEnv = commandEnv;
  }

  /** A key comes before the root token, and that before a client certificate alone. */
  credentialOf(service: Service): Credential | undefined {
    const { values } = this.#reader;
    const idSetting = idSettingOf(service, values);
    const keySetting = keySettingOf(service, values);
    if (idSetting || keySetting) return this.#key(idSetting, keySetting);
    if (values.ANKA_ROOT_TOKEN) return this.#rootToken(service);
    if (values.ANKA_PROXY_CERT_FILE || values.ANKA_PROXY_KEYSTORE_FILE) return { kind: 'certificate' };
    const remedy = 'set them, or --key-id and --key-file, to a UAK';
    this.#reader.refuse('not-set', 'ANKA_API_KEY_ID and ANKA_API_KEY_FILE are not set', remedy);
    return undefined;
  }

  #key(idSetting: IdSetting | undefined, keySetting: Name | undefined): Credential | undefined {
    const reader = this.#reader;
    if (!idSetting) reader.refuse('not-set', 'ANKA_API_KEY_ID is not set', "set it, or --key-id, to the key's id");
    if (!keySetting) {
      const remedy = 'set it or --key-file, or ANKA_API_KEY_STRING or ANKA_API_KEY_COMMAND';
      reader.refuse('not-set', 'ANKA_API_KEY_FILE is not set', remedy);
    }
    const key = keySetting && this.#loaderOf(keySetting);
    const id = idSetting && reader.get(idSetting);
    if (!id || !key) return undefined;
    const expiresAt = expiryNoteIn(reader.files[keySetting]?.bytes);
    return { kind: 'key', id, key, expiresAt, isFromCommand: isCommand(keySetting) };
  }

  #rootToken(service: Service): Credential | undefined {
    const problem = `the root token gives every client of the proxy full access to the ${service}`;
    this.#reader.warn('risky', problem, 'enroll a UAK instead');
    const token = this.#reader.get('ANKA_ROOT_TOKEN');
    return token ? { kind: 'root-token', token } : undefined;
  }

  #loaderOf(setting: Name): KeyLoader | undefined {
    if (!this.#loaders.has(setting)) this.#loaders.set(setting, this.#readKey(setting));
    return this.#loaders.get(setting);
  }

  #readKey(setting: Name): KeyLoader | undefined {
    const reader = this.#reader;
    const value = reader.values[setting] ?? '';
    if (isCommand(setting)) {
      const harmless = Object.entries(this.#commandEnv).filter(([name]) => !SECRETS.includes(name));
      return keyFromCommand({ setting, command: value, env: Object.fromEntries(harmless) });
    }
    const key = setting.endsWith('_FILE')
      ? readPrivateFile(reader, setting, parsePrivateKey)
      : reader.check(setting, () => parsePrivateKey(Buffer.from(value)));
    return key && (async () => key);
  }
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
    return reader.origins[name] === 'file' && !isCommand(name) && masked(name, value) !== value;
  };
  if (NAMES.some(holdsSecret)) warnIfExposed(reader, `the settings file ${file}`, reader.settingsFile?.mode);
}

function warnIfExposed(reader: SettingsReader, subject: string, mode = 0): void {
  if (mode & 0o044) reader.warn('risky', `${subject} can be read by other accounts`, 'chmod 600 it');
}
