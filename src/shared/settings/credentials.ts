import { type Credential, KeyCredential } from '../auth/credential.ts';
import { KeyCommand } from '../auth/key-command.ts';
import type { Service } from '../auth/login.ts';
import { type Key, parseKeyFile, publicDer } from '../auth/private-key.ts';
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

/** The setting from which a service's key comes, if any. */
export function keySettingOf(service: Service, values: SettingsReader['values']): Name | undefined {
  return prefixesOf(service)
    .flatMap(keySources)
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
export function identifyLogin(service: Service, credential: Credential, reader: SettingsReader): string {
  const { values, files } = reader;
  const route = NETWORK_SETTINGS.flatMap((name) => {
    const value = definitionOf(name).isPath ? files[name]?.bytes.toString('base64') : values[name];
    return value ? [name, value] : [];
  });
  const keySetting = keySettingOf(service, values);
  return JSON.stringify([identifyCredential(credential, keySetting && values[keySetting]), route]);
}

function identifyCredential(credential: Credential, keySource?: string): unknown {
  if (credential.kind !== 'key') return credential;
  const key = credential.command ? undefined : credential.loaded;
  return key ? [key.id, publicDer(key.privateKey).toString('base64')] : [credential.statedId, keySource];
}

/** Gives each service its credential. Services that share a key load it once. */
export class CredentialReader {
  readonly #reader: SettingsReader;
  readonly #commandEnv: Environment;
  readonly #sources = new Map<Name, Key | KeyCommand | undefined>();

  constructor(reader: SettingsReader, commandEnv: Environment) {
    this.#reader = reader;
    this.#commandEnv = commandEnv;
  }

  /** A key comes before the root token, and that before a client certificate alone. */
  credentialOf(service: Service): Credential | undefined {
    const { values } = this.#reader;
    const keySetting = keySettingOf(service, values);
    if (keySetting) return this.#key(service, keySetting);
    const hasId = prefixesOf(service).some((prefix) => values[`${prefix}_ID`]);
    if (!hasId && values.ANKA_ROOT_TOKEN) return this.#rootToken(service);
    if (!hasId && (values.ANKA_PROXY_CERT_FILE || values.ANKA_PROXY_KEYSTORE_FILE)) return { kind: 'certificate' };
    const remedy = 'set it or --key-file, or ANKA_API_KEY_STRING or ANKA_API_KEY_COMMAND, to a UAK';
    this.#reader.refuse('not-set', 'ANKA_API_KEY_FILE is not set', remedy);
    return undefined;
  }

  #key(service: Service, setting: Name): Credential | undefined {
    const registryId = this.#reader.get('ANKA_API_KEY_ID');
    const controllerId = service === 'controller' ? this.#reader.get('ANKA_PROXY_CONTROLLER_KEY_ID') : undefined;
    // The registry's id is about the registry's key, so a separate key's own `Id:` line comes before it.
    const statedId = controllerId ?? (setting.startsWith('ANKA_API_KEY') ? registryId : undefined);
    if (!this.#sources.has(setting)) this.#sources.set(setting, this.#readKey(setting, statedId ?? registryId));
    const source = this.#sources.get(setting);
    return source && new KeyCredential(source, statedId);
  }

  #rootToken(service: Service): Credential | undefined {
    const problem = `the root token gives every client of the proxy full access to the ${service}`;
    this.#reader.warn('risky', problem, 'enroll a UAK instead');
    const token = this.#reader.get('ANKA_ROOT_TOKEN');
    return token ? { kind: 'root-token', token } : undefined;
  }

  /** `defaultId` is for a key that has no `Id:` line. */
  #readKey(setting: Name, defaultId?: string): Key | KeyCommand | undefined {
    const reader = this.#reader;
    const text = reader.values[setting] ?? '';
    if (isCommand(setting)) {
      const env = Object.fromEntries(Object.entries(this.#commandEnv).filter(([name]) => !SECRETS.includes(name)));
      return new KeyCommand({ setting, text, env, defaultId });
    }
    const file = setting.endsWith('_FILE')
      ? readPrivateFile(reader, setting, parseKeyFile)
      : reader.check(setting, () => parseKeyFile(Buffer.from(text)));
    if (!file) return undefined;
    const id = file.id ?? defaultId;
    if (id) return { ...file, id };
    const remedy = "set it, or --key-id, to the key's id, or add a line `Id: NAME` after the key";
    reader.refuse('not-set', 'ANKA_API_KEY_ID is not set', remedy);
    return undefined;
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
