import { hostname, networkInterfaces } from 'node:os';
import type { Credential } from '../auth/credential.ts';
import type { Service } from '../auth/login.ts';
import { addressOf, hostAndPort, isLoopback, isWildcard } from '../net/addresses.ts';
import { CredentialReader, identifyLogin, warnIfSecretsExposed } from './credentials.ts';
import { readNetwork } from './network.ts';
import { SettingsReader, type Sources } from './sources.ts';
import { type Address, serverName } from './values.ts';

export type ListenerName = 'registry' | 'queue' | 'ops';

export const LISTEN_SETTING = {
  registry: 'ANKA_PROXY_REGISTRY_LISTEN',
  queue: 'ANKA_PROXY_QUEUE_LISTEN',
  ops: 'ANKA_PROXY_OPS_LISTEN',
} as const;

export const URL_SETTING = { registry: 'ANKA_PROXY_REGISTRY_URL', controller: 'ANKA_PROXY_CONTROLLER_URL' } as const;

export const ACCOUNTS_SETTING = {
  registry: 'ANKA_PROXY_REGISTRY_ACCOUNTS',
  queue: 'ANKA_PROXY_QUEUE_ACCOUNTS',
} as const;

interface Servers {
  service: Service;
  urls: URL[];
  /** Those of them that take writes. */
  writable: URL[];
}

export interface ServiceSettings extends Servers {
  credential: Credential;
  /** The same for two settings that log in alike. */
  loginIdentity: string;
}

/** Only those that are on. */
type Listeners = { registry?: Address; queue?: Address; ops: Address };

export type Settings = Awaited<ReturnType<typeof loadSettings>>;

/** Throws a SettingsError that lists every problem. */
export async function loadSettings(sources: Sources) {
  const reader = new SettingsReader(sources);
  const servers = readServers(reader);
  const logins = readLogins(reader, servers, sources);
  const registryAccess = reader.get('ANKA_PROXY_REGISTRY_ACCESS');
  const keyRefresh = reader.get('ANKA_PROXY_KEY_REFRESH');
  const settings = {
    listen: readListeners(reader, servers),
    network: await readNetwork(reader),
    grants: { registry: reader.get(ACCOUNTS_SETTING.registry), queue: reader.get(ACCOUNTS_SETTING.queue) },
    /** The ceiling for everyone. */
    registryAccess,
    otherMachinesAccess: reader.values.ANKA_PROXY_REGISTRY_ACCESS ? registryAccess : 'pull',
    lacksPrimary: lacksPrimary(reader),
    queueExtras: reader.get('ANKA_PROXY_QUEUE_EXTRAS'),
    allowClients: reader.get('ANKA_PROXY_ALLOW_CLIENTS') ?? [],
    allowHosts: reader.get('ANKA_PROXY_ALLOW_HOSTS') ?? [],
    sessionTtlMs: reader.get('ANKA_API_KEYS_SESSION_TTL'),
    keyRefreshMs: keyRefresh === 'never' ? undefined : keyRefresh,
    pullStreams: reader.get('ANKA_PROXY_PULL_STREAMS'),
    bytesPerSecond: reader.get('ANKA_PROXY_BANDWIDTH_LIMIT'),
    outageMs: reader.get('ANKA_PROXY_OUTAGE_WAIT'),
    graceMs: reader.get('ANKA_PROXY_OUTAGE_GRACE'),
    idleMs: reader.get('ANKA_PROXY_IDLE_TIMEOUT'),
    stallMs: reader.get('ANKA_PROXY_STALL_TIMEOUT'),
    drainMs: reader.get('ANKA_PROXY_DRAIN_TIMEOUT'),
    logLevel: reader.get('ANKA_PROXY_LOG_LEVEL'),
    logFile: reader.get('ANKA_PROXY_LOG_FILE'),
    /** As they were written, for storing and comparing. Holds secrets. */
    values: reader.values,
    origins: reader.origins,
    files: reader.files,
    settingsPath: sources.file,
    settingsFile: reader.settingsFile,
    cautions: reader.cautions,
  };
  warnIfSecretsExposed(reader, sources.file);
  reader.throwProblems();

  const services: ServiceSettings[] = [];
  for (const login of logins)
    services.push({ ...login, loginIdentity: identifyLogin(login.service, login.credential, reader) });
  return Object.freeze({ ...settings, services });
}

function readLogins(reader: SettingsReader, servers: Servers[], sources: Sources) {
  const credentials = new CredentialReader(reader, sources.commandEnv ?? sources.env);
  // Report the key's problems together with the missing URL.
  if (servers.length === 0) credentials.credentialOf('registry');
  return servers.flatMap((each) => {
    const credential = credentials.credentialOf(each.service);
    return credential ? { ...each, credential } : [];
  });
}

export function readServers(reader: SettingsReader): Servers[] {
  const services = (['registry', 'controller'] as const).filter((service) => reader.values[URL_SETTING[service]]);
  if (services.length === 0) {
    const remedy = `set it or --registry, or ${URL_SETTING.controller} or --controller`;
    reader.refuse('not-set', `${URL_SETTING.registry} is not set`, remedy);
  }
  return services.map((service) => {
    const urls = reader.get(URL_SETTING[service]) ?? [];
    for (const { origin } of urls.filter((url) => url.protocol === 'http:' && !isLoopback(url.hostname))) {
      const problem = `${URL_SETTING[service]}: ${origin} is plain HTTP, so the network can read the credential`;
      reader.warn('risky', problem, 'use https://');
    }
    return { service, urls, writable: service === 'registry' ? readWritable(reader, urls) : urls };
  });
}

/** There are several registries, and nothing says which of them take writes. */
function lacksPrimary(reader: SettingsReader): boolean {
  const registries = reader.get(URL_SETTING.registry) ?? [];
  if (registries.length < 2 || reader.values.ANKA_PROXY_PUSH_URL) return false;
  const remedy = 'set it to the primary, or to all of them if they share their storage';
  if (reader.get('ANKA_PROXY_REGISTRY_ACCESS') !== 'pull')
    reader.warn('risky', 'with several registries, every write is refused until ANKA_PROXY_PUSH_URL is set', remedy);
  return true;
}

function readWritable(reader: SettingsReader, registries: URL[]): URL[] {
  const named = reader.get('ANKA_PROXY_PUSH_URL');
  if (!named || registries.length === 0) return registries;
  return named.map(serverName).flatMap((name) => {
    const listed = registries.find((registry) => serverName(registry) === name);
    const remedy = `add it to ${URL_SETTING.registry}`;
    if (!listed) reader.refuse('conflict', `ANKA_PROXY_PUSH_URL names ${name}, which is not listed`, remedy);
    return listed ?? [];
  });
}

/** The listeners that are on in both, but at another address. */
export function changesNeedingRestart(before: Partial<Listeners>, after: Listeners): string[] {
  return listenersOf({ listen: after })
    .filter(([name, address]) => hostAndPort(before[name] ?? address) !== hostAndPort(address))
    .map(([name]) => LISTEN_SETTING[name]);
}

export function listenersOf({ listen }: { listen: Listeners }): [ListenerName, Address][] {
  return Object.entries(listen) as [ListenerName, Address][];
}

function readListeners(reader: SettingsReader, servers: Servers[]): Listeners {
  const listen = {
    ...(reader.values[URL_SETTING.registry] && { registry: reader.get(LISTEN_SETTING.registry) }),
    ...(reader.values[URL_SETTING.controller] && { queue: reader.get(LISTEN_SETTING.queue) }),
    ops: reader.get(LISTEN_SETTING.ops),
  };
  const settingAt = new Map<string, string>();
  for (const [listener, address] of listenersOf({ listen })) {
    const setting = LISTEN_SETTING[listener];
    if (!isLoopback(address.host) && !reader.get('ANKA_PROXY_ALLOW_CLIENTS')?.length) {
      const remedy = 'set ANKA_PROXY_ALLOW_CLIENTS to the networks that may use this key';
      reader.refuse('risky', `${setting} is not on loopback`, remedy);
    }
    const rival = settingAt.get(hostAndPort(address));
    // Port 0 stands for any free port.
    if (rival && address.port !== 0)
      reader.refuse('conflict', `${setting} is the same as ${rival}`, 'give each listener its own port');
    settingAt.set(hostAndPort(address), setting);
    for (const { service, urls } of servers) {
      if (!urls.some((url) => leadsTo(addressOf(url), address))) continue;
      const problem = `${URL_SETTING[service]} is the proxy's own listener (${setting})`;
      reader.refuse('conflict', problem, `set it to the real ${service}`);
    }
  }
  return listen;
}

function leadsTo({ host, port }: Address, listener: Address): boolean {
  if (port !== listener.port) return false;
  if (!isWildcard(listener.host)) {
    const isLocalhost = host === 'localhost' || host === '::1' || isWildcard(host);
    return host === listener.host || (isLocalhost && isLoopback(listener.host));
  }
  const own = Object.values(networkInterfaces()).flatMap((list) => list?.map(({ address }) => address) ?? []);
  return isLoopback(host) || isWildcard(host) || host === hostname().toLowerCase() || own.includes(host);
}
