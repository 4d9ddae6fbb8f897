import { unescape as percentDecode } from 'node:querystring';
import { HIDDEN } from '../secrets.ts';
import { LEVELS } from './log-levels.ts';
import * as parsers from './values.ts';

interface Definition {
  parse(value: string): unknown;
  default?: string;
  /** A path: `~` is expanded, and a relative one in a settings file starts at that file. */
  isPath?: true;
  /** Everything else is applied by a reload. */
  needsRestart?: true;
  /** Never shown, nor passed to a key command. */
  isSecret?: true;
  /** Belongs to curl or Node. It is never an error, and is also read in lower case. */
  isBorrowed?: true;
}

const { text, duration, oneOf, listOf } = parsers;
const file = { parse: text, isPath: true } as const;
const secret = { parse: text, isSecret: true } as const;
const borrowed = { parse: text, isBorrowed: true } as const;
const borrowedFile = { ...borrowed, isPath: true } as const;
const listen = { parse: parsers.listenAddress, needsRestart: true } as const;

/** Every setting. A test keeps docs/settings.md equal to this table. */
const DEFINITIONS = {
  ANKA_PROXY_REGISTRY_URL: { parse: parsers.serverUrls },
  ANKA_PROXY_PUSH_URL: { parse: parsers.serverUrls },
  ANKA_PROXY_CONTROLLER_URL: { parse: parsers.serverUrls },

  ANKA_API_KEY_ID: { parse: parsers.keyId },
  ANKA_API_KEY_FILE: file,
  ANKA_API_KEY_STRING: secret,
  ANKA_API_KEY_COMMAND: { parse: text },
  ANKA_PROXY_CONTROLLER_KEY_ID: { parse: parsers.keyId },
  ANKA_PROXY_CONTROLLER_KEY_FILE: file,
  ANKA_PROXY_CONTROLLER_KEY_STRING: secret,
  ANKA_PROXY_CONTROLLER_KEY_COMMAND: { parse: text },
  ANKA_ROOT_TOKEN: { ...secret, parse: parsers.rootToken },
  ANKA_API_KEYS_SESSION_TTL: { parse: duration(100), default: '5m' },

  ANKA_PROXY_REGISTRY_LISTEN: { ...listen, default: '127.0.0.1:18089' },
  ANKA_PROXY_QUEUE_LISTEN: { ...listen, default: '127.0.0.1:18090' },
  ANKA_PROXY_OPS_LISTEN: { ...listen, default: '127.0.0.1:18091' },
  ANKA_PROXY_REGISTRY_ACCESS: { parse: parsers.access, default: 'manage' },
  ANKA_PROXY_REGISTRY_ACCOUNTS: { parse: parsers.grants(true) },
  ANKA_PROXY_QUEUE_ACCOUNTS: { parse: parsers.grants(false) },
  ANKA_PROXY_QUEUE_EXTRAS: { parse: listOf(oneOf('none', 'status', 'agent-updates', 'groups')), default: 'none' },
  ANKA_PROXY_ALLOW_CLIENTS: { parse: listOf(parsers.network) },
  ANKA_PROXY_ALLOW_HOSTS: { parse: listOf(parsers.hostName) },

  ANKA_PROXY_EGRESS_PROXY: { parse: parsers.egressProxy },
  ANKA_PROXY_CA_FILE: file,
  ANKA_PROXY_SKIP_TLS_VERIFICATION: { parse: parsers.flag, default: 'false' },
  ANKA_PROXY_CERT_FILE: file,
  ANKA_PROXY_CERT_KEY_FILE: file,
  ANKA_PROXY_KEYSTORE_FILE: file,
  ANKA_PROXY_KEYSTORE_PASSWORD: secret,

  ANKA_PROXY_PULL_STREAMS: { parse: parsers.streams, default: '1' },
  ANKA_PROXY_BANDWIDTH_LIMIT: { parse: parsers.rate },

  ANKA_PROXY_OUTAGE_WAIT: { parse: duration(0), default: '5m' },
  ANKA_PROXY_OUTAGE_GRACE: { parse: duration(0), default: '1.5s' },
  ANKA_PROXY_IDLE_TIMEOUT: { parse: duration(100), default: '30m' },
  ANKA_PROXY_STALL_TIMEOUT: { parse: duration(100), default: '20s' },
  ANKA_PROXY_DRAIN_TIMEOUT: { parse: duration(0), default: '60s' },
  ANKA_PROXY_LOG_LEVEL: { parse: oneOf(...LEVELS), default: 'info' },
  ANKA_PROXY_LOG_FILE: file,

  HTTPS_PROXY: borrowed,
  HTTP_PROXY: borrowed,
  ALL_PROXY: borrowed,
  NO_PROXY: borrowed,
  NODE_EXTRA_CA_CERTS: borrowedFile,
  SSL_CERT_FILE: borrowedFile,
  CURL_CA_BUNDLE: borrowedFile,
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

/** The settings that decide how a server is reached. */
export const NETWORK_SETTINGS = NAMES.filter((name) => /_PROXY$|_CA_|_TLS_|CERT|KEYSTORE/.test(name));

/** Those, and the ones that decide how a session is got there. */
export const LOGIN_SETTINGS = [...NAMES.filter((name) => /_KEYS?_|TOKEN/.test(name)), ...NETWORK_SETTINGS];

export const isCommand = (name: Name): boolean => name.endsWith('_COMMAND');

/** A value as it may be shown. A command's text may hold secrets too. */
export function masked(name: Name, value: string): string {
  if (definitionOf(name).isSecret || isCommand(name)) return HIDDEN;
  return holdsUrls(name) ? value.replace(/^(\w+:\/\/)?.*@/s, `$1${HIDDEN}@`) : value;
}

/** The parts of a value that must never be shown. */
export function secretsIn(name: Name, value: string): string[] {
  if (definitionOf(name).isSecret || isCommand(name)) return [value];
  // Not by the URL parser, which ends a password at its first `/`, `?`, `#` or `\`.
  const [, login, password] = /^(?:\w+:\/\/)?([^:]*:(.+))@/s.exec(value) ?? [];
  if (!holdsUrls(name) || !login || !password) return [];
  return [password, percentDecode(password), percentDecode(login)];
}

const holdsUrls = (name: Name) => /_(PROXY|URL)$/.test(name);

export const KEY_PREFIXES = ['ANKA_API_KEY', 'ANKA_PROXY_CONTROLLER_KEY'] as const;
export type KeyPrefix = (typeof KEY_PREFIXES)[number];

/** In order of precedence. */
export function keySources(prefix: KeyPrefix) {
  return [`${prefix}_FILE`, `${prefix}_STRING`, `${prefix}_COMMAND`] as const;
}
