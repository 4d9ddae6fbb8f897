import { unescape as percentDecode } from 'node:querystring';
import { LEVELS } from '../log-levels.ts';
import { HIDDEN } from '../secrets.ts';
import * as parsers from './values.ts';

interface Definition {
  /** One line, for completion and the man page. */
  meaning: string;
  parse(value: string): unknown;
  default?: string;
  /** Its values, if it has only a few. */
  choices?: readonly string[];
  /** It takes several of its choices, separated by commas. */
  isList?: true;
  /** A path: `~` is expanded, and a relative one in a settings file starts at that file. */
  isPath?: true;
  /** Everything else is applied by a reload. */
  needsRestart?: true;
  /** Never shown, nor passed to a key command. */
  isSecret?: true;
  /** People choose it, so it may hold any character. */
  isPassword?: true;
  /** A shell command, whose text may hold secrets too. */
  isCommand?: true;
  /** A password may stand in them. */
  holdsUrls?: true;
  /** Says who the proxy is to a server. */
  isCredential?: true;
  /** Decides how a server is reached. */
  isNetwork?: true;
  /** It limits access, so an empty value, such as an unset shell variable leaves, must not pass for the default. */
  needsValue?: true;
  /** Belongs to curl or Node. It is never an error, and is also read in lower case. */
  isBorrowed?: true;
}

const { text, duration, oneOf, listOf } = parsers;
const QUEUE_EXTRAS = ['none', 'status', 'agent-updates', 'groups'] as const;

// The kinds of setting that occur more than once.
const servers = { parse: parsers.serverUrls, holdsUrls: true } as const;
const file = { parse: text, isPath: true } as const;
const keyId = { parse: parsers.keyId, isCredential: true } as const;
const keyFile = { ...file, isCredential: true } as const;
const keyString = { parse: text, isSecret: true, isCredential: true } as const;
const keyCommand = { parse: text, isCommand: true, isCredential: true } as const;
const listen = { parse: parsers.listenAddress, needsRestart: true } as const;
const tlsFile = { ...file, isNetwork: true } as const;
const borrowedProxy = { parse: text, holdsUrls: true, isNetwork: true, isBorrowed: true } as const;
const borrowedCas = { ...tlsFile, isBorrowed: true, meaning: 'a file of further CAs to trust' } as const;

/** Every setting. A test keeps docs/settings.md equal to this table. */
const DEFINITIONS = {
  ANKA_PROXY_REGISTRY_URL: { ...servers, meaning: 'the real registry, or several in order of preference' },
  ANKA_PROXY_PUSH_URL: { ...servers, meaning: 'those of the registries that take writes' },
  ANKA_PROXY_CONTROLLER_URL: { ...servers, meaning: 'the real controller, or several' },

  ANKA_API_KEY_ID: { ...keyId, meaning: "the UAK's id" },
  ANKA_API_KEY_FILE: { ...keyFile, meaning: 'a file with the key' },
  ANKA_API_KEY_STRING: { ...keyString, meaning: 'the key itself' },
  ANKA_API_KEY_COMMAND: { ...keyCommand, meaning: 'a command that prints the key' },
  ANKA_PROXY_CONTROLLER_KEY_ID: { ...keyId, meaning: 'the id of a separate UAK for the controller' },
  ANKA_PROXY_CONTROLLER_KEY_FILE: { ...keyFile, meaning: "a file with the controller's key" },
  ANKA_PROXY_CONTROLLER_KEY_STRING: { ...keyString, meaning: "the controller's key itself" },
  ANKA_PROXY_CONTROLLER_KEY_COMMAND: { ...keyCommand, meaning: "a command that prints the controller's key" },
  ANKA_PROXY_KEY_REFRESH: {
    parse: parsers.intervalOrNever,
    default: '1h',
    meaning: 'how often a key command is run again, or never',
  },
  ANKA_ROOT_TOKEN: {
    parse: parsers.rootToken,
    isSecret: true,
    isPassword: true,
    isCredential: true,
    meaning: 'for enroll and rotate, and for a proxy that has no UAK',
  },
  ANKA_API_KEYS_SESSION_TTL: { parse: duration(100), default: '5m', meaning: 'how long a session lives' },

  ANKA_PROXY_REGISTRY_LISTEN: { ...listen, default: '127.0.0.1:18089', meaning: "the registry listener's address" },
  ANKA_PROXY_QUEUE_LISTEN: { ...listen, default: '127.0.0.1:18090', meaning: "the queue listener's address" },
  ANKA_PROXY_OPS_LISTEN: { ...listen, default: '127.0.0.1:18091', meaning: 'the address of health and metrics' },
  ANKA_PROXY_REGISTRY_ACCESS: {
    parse: parsers.access,
    choices: parsers.ACCESS_LEVELS,
    default: 'manage',
    needsValue: true,
    meaning: 'the most that anyone may do at the registry',
  },
  ANKA_PROXY_REGISTRY_ACCOUNTS: {
    parse: parsers.registryGrants,
    default: 'root:manage,%admin:push,*:pull',
    needsValue: true,
    meaning: 'which local account may do what at the registry',
  },
  ANKA_PROXY_QUEUE_ACCOUNTS: {
    parse: parsers.queueGrants,
    default: 'root',
    needsValue: true,
    meaning: 'the local accounts that may use the queue',
  },
  ANKA_PROXY_QUEUE_EXTRAS: {
    parse: listOf(oneOf(...QUEUE_EXTRAS)),
    choices: QUEUE_EXTRAS,
    isList: true,
    default: 'none',
    meaning: 'further routes of the controller to open',
  },
  ANKA_PROXY_ALLOW_CLIENTS: { parse: listOf(parsers.network), meaning: 'addresses or CIDRs to admit besides loopback' },
  ANKA_PROXY_ALLOW_HOSTS: { parse: listOf(parsers.hostName), meaning: "further names to accept in a request's Host" },

  ANKA_PROXY_EGRESS_PROXY: {
    parse: parsers.egressProxy,
    holdsUrls: true,
    isNetwork: true,
    meaning: 'a proxy for every connection to a server, or none',
  },
  ANKA_PROXY_CA_FILE: { ...tlsFile, meaning: 'the only CAs to trust' },
  ANKA_PROXY_SKIP_TLS_VERIFICATION: {
    parse: parsers.boolean,
    choices: ['true', 'false'],
    default: 'false',
    isNetwork: true,
    meaning: 'whether to accept any certificate',
  },
  ANKA_PROXY_CERT_FILE: { ...tlsFile, meaning: 'a client certificate with its chain' },
  ANKA_PROXY_CERT_KEY_FILE: { ...tlsFile, isCredential: true, meaning: "the client certificate's key" },
  ANKA_PROXY_KEYSTORE_FILE: { ...tlsFile, meaning: 'a client certificate as PKCS#12' },
  ANKA_PROXY_KEYSTORE_PASSWORD: {
    parse: text,
    isSecret: true,
    isPassword: true,
    isNetwork: true,
    meaning: "the password of the keystore, or of the certificate's key",
  },

  ANKA_PROXY_PULL_STREAMS: { parse: parsers.streams, default: '1', meaning: 'the connections for one large download' },
  ANKA_PROXY_BANDWIDTH_LIMIT: { parse: parsers.rate, meaning: 'the most that transfers may move, such as 32MiB/s' },

  ANKA_PROXY_OUTAGE_WAIT: { parse: duration(0), default: '5m', meaning: 'how long a pull or push waits in an outage' },
  ANKA_PROXY_OUTAGE_GRACE: { parse: duration(0), default: '1.5s', meaning: 'how long any other request waits in one' },
  ANKA_PROXY_IDLE_TIMEOUT: { parse: duration(100), default: '30m', meaning: 'how long a request may move no byte' },
  ANKA_PROXY_STALL_TIMEOUT: { parse: duration(100), default: '20s', meaning: 'when a stalled read is tried again' },
  ANKA_PROXY_DRAIN_TIMEOUT: { parse: duration(0), default: '60s', meaning: 'how long transfers get at a stop' },
  ANKA_PROXY_LOG_LEVEL: {
    parse: oneOf(...LEVELS),
    choices: LEVELS,
    default: 'info',
    meaning: 'the lowest level to log',
  },
  ANKA_PROXY_LOG_FILE: { ...file, meaning: 'a rotated file for the log' },

  HTTPS_PROXY: { ...borrowedProxy, meaning: 'a proxy for https servers that cannot be reached directly' },
  HTTP_PROXY: { ...borrowedProxy, meaning: 'a proxy for http servers that cannot be reached directly' },
  ALL_PROXY: { ...borrowedProxy, meaning: 'a proxy for any server that cannot be reached directly' },
  NO_PROXY: { ...borrowedProxy, meaning: 'the servers for which no such proxy is used' },
  NODE_EXTRA_CA_CERTS: borrowedCas,
  SSL_CERT_FILE: borrowedCas,
  CURL_CA_BUNDLE: borrowedCas,
} as const satisfies Record<string, Definition>;

export type Name = keyof typeof DEFINITIONS;

/** Settings as they were written, before parsing. */
export type Values = Partial<Record<Name, string>>;

export type Parsed<N extends Name> =
  | ReturnType<(typeof DEFINITIONS)[N]['parse']>
  | ((typeof DEFINITIONS)[N] extends { default: string } ? never : undefined);

export const NAMES = Object.keys(DEFINITIONS) as Name[];

export function definitionOf(name: Name): Definition {
  return DEFINITIONS[name];
}

/** The setting that a name in a file, the environment or a command stands for. */
export function settingNamed(text: string): Name | undefined {
  return NAMES.find((name) => name === text || (definitionOf(name).isBorrowed && name.toLowerCase() === text));
}

/** The files that are read for their contents, as opposed to the log. */
export const INPUT_FILES = NAMES.filter((name) => definitionOf(name).isPath && name !== 'ANKA_PROXY_LOG_FILE');

/** The settings that decide how a server is reached. Stored digests depend on their order. */
export const NETWORK_SETTINGS = NAMES.filter((name) => definitionOf(name).isNetwork);

/** Those, and the ones that decide how a session is got there. */
export const LOGIN_SETTINGS = [...NAMES.filter((name) => definitionOf(name).isCredential), ...NETWORK_SETTINGS];

export const isCommand = (name: Name): boolean => definitionOf(name).isCommand === true;

/** Its value may be any text, such as a password or a path, so nothing would notice if it were cut short. */
export function isFreeText(name: Name): boolean {
  return definitionOf(name).parse === text || definitionOf(name).isCredential === true;
}

/** A value as it may be shown. */
export function masked(name: Name, value: string): string {
  if (definitionOf(name).isSecret || isCommand(name)) return HIDDEN;
  return definitionOf(name).holdsUrls ? value.replace(/^(\w+:\/\/)?.*@/s, `$1${HIDDEN}@`) : value;
}

/** The parts of a value that must never be shown. */
export function secretsIn(name: Name, value: string): string[] {
  if (definitionOf(name).isSecret || isCommand(name)) return [value];
  // Not by the URL parser, which ends a password at its first `/`, `?`, `#` or `\`.
  const [, login, password] = /^(?:\w+:\/\/)?([^:]*:(.+))@/s.exec(value) ?? [];
  if (!definitionOf(name).holdsUrls || !login || !password) return [];
  return [password, percentDecode(password), percentDecode(login)];
}

export const KEY_PREFIXES = ['ANKA_API_KEY', 'ANKA_PROXY_CONTROLLER_KEY'] as const;
export type KeyPrefix = (typeof KEY_PREFIXES)[number];

/** In order of precedence. */
export function keySources(prefix: KeyPrefix) {
  return [`${prefix}_FILE`, `${prefix}_STRING`, `${prefix}_COMMAND`] as const;
}
