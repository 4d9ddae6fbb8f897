import { LEVELS } from './log-levels.ts';
import * as parsers from './values.ts';

interface Definition {
  parse(value: string): unknown;
  default?: string;
  /** A path: `~` is expanded, and a relative one in a settings file starts at that file. */
  isPath?: true;
  /** Applied by SIGHUP. The others need a restart. */
  reloads?: true;
}

const live = { parse: parsers.text, reloads: true } as const;
const liveFile = { ...live, isPath: true } as const;

/** Every setting. A test keeps docs/settings.md equal to this table. */
const DEFINITIONS = {
  ANKA_PROXY_REGISTRY_URL: { parse: parsers.serverUrls },
  ANKA_PROXY_CONTROLLER_URL: { parse: parsers.serverUrls },

  ANKA_API_KEY_ID: { parse: parsers.keyId, reloads: true },
  ANKA_API_KEY_FILE: liveFile,
  ANKA_API_KEY_STRING: live,
  ANKA_API_KEY_COMMAND: live,
  ANKA_PROXY_CONTROLLER_KEY_ID: { parse: parsers.keyId, reloads: true },
  ANKA_PROXY_CONTROLLER_KEY_FILE: liveFile,
  ANKA_PROXY_CONTROLLER_KEY_STRING: live,
  ANKA_PROXY_CONTROLLER_KEY_COMMAND: live,
  ANKA_ROOT_TOKEN: { parse: parsers.rootToken, reloads: true },
  ANKA_API_KEYS_SESSION_TTL: { parse: parsers.duration(100), default: '5m' },

  ANKA_PROXY_REGISTRY_LISTEN: { parse: parsers.listenAddress, default: '127.0.0.1:18089' },
  ANKA_PROXY_QUEUE_LISTEN: { parse: parsers.listenAddress, default: '127.0.0.1:18090' },
  ANKA_PROXY_OPS_LISTEN: { parse: parsers.listenAddress, default: '127.0.0.1:18091' },
  ANKA_PROXY_REGISTRY_ACCESS: { parse: parsers.oneOf('pull', 'push', 'manage'), default: 'manage' },
  ANKA_PROXY_QUEUE_EXTRAS: { parse: parsers.listOf(parsers.oneOf('none', 'status', 'agent-updates')), default: 'none' },
  ANKA_PROXY_ALLOW_CLIENTS: { parse: parsers.listOf(parsers.network) },
  ANKA_PROXY_ALLOW_HOSTS: { parse: parsers.listOf(parsers.hostName) },

  ANKA_PROXY_CA_FILE: liveFile,
  ANKA_PROXY_SKIP_TLS_VERIFICATION: { parse: parsers.flag, default: 'false', reloads: true },
  ANKA_PROXY_CERT_FILE: liveFile,
  ANKA_PROXY_CERT_KEY_FILE: liveFile,
  ANKA_PROXY_KEYSTORE_FILE: liveFile,
  ANKA_PROXY_KEYSTORE_PASSWORD: live,

  ANKA_PROXY_IDLE_TIMEOUT: { parse: parsers.duration(100), default: '30m' },
  ANKA_PROXY_STALL_TIMEOUT: { parse: parsers.duration(100), default: '20s' },
  ANKA_PROXY_DRAIN_TIMEOUT: { parse: parsers.duration(0), default: '60s' },
  ANKA_PROXY_LOG_LEVEL: { parse: parsers.oneOf(...LEVELS), default: 'info', reloads: true },
  ANKA_PROXY_LOG_FILE: { parse: parsers.text, isPath: true },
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

export function changesNeedingRestart(before: Values, after: Values): Name[] {
  return NAMES.filter((name) => {
    const { reloads, default: fallback } = definitionOf(name);
    return !reloads && (before[name] ?? fallback) !== (after[name] ?? fallback);
  });
}

export const KEY_PREFIXES = ['ANKA_API_KEY', 'ANKA_PROXY_CONTROLLER_KEY'] as const;
export type KeyPrefix = (typeof KEY_PREFIXES)[number];

/** In order of precedence. */
export function keySources(prefix: KeyPrefix) {
  return [`${prefix}_FILE`, `${prefix}_STRING`, `${prefix}_COMMAND`] as const;
}
