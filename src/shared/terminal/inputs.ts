import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { canRead, findInstallation, type Layout, layoutOf } from '../installation/layout.ts';
import { absolute } from '../os/paths.ts';
import { isConfined } from '../os/rights.ts';
import { definitionOf, type Name, settingNamed, type Values } from '../settings/definitions.ts';
import { environment } from '../settings/environment.ts';
import { isMeantForUs, notASetting } from '../settings/names.ts';
import { emptySetting, SettingsError, type Sources } from '../settings/sources.ts';

export const EXIT = { ok: 0, failed: 1, usage: 64, settings: 78 } as const;

export class UsageError extends Error {}

export interface SettingsFlags {
  config?: string;
  user?: boolean;
  set?: string[];
  strict?: boolean;
  registry?: string;
  controller?: string;
  keyId?: string;
  keyFile?: string;
}

/** The installation that a command is about, if there is one. */
export function installation({ user }: { user?: boolean } = {}): Layout | undefined {
  if (!user) return findInstallation(homedir());
  const agent = layoutFor(true);
  return existsSync(agent.home) ? agent : undefined;
}

export const layoutFor = (user?: boolean): Layout => (user ? layoutOf('agent', homedir()) : layoutOf('daemon', '/'));

/** The installed settings are the default, for an account that may read them. */
export function sourcesOf(flags: SettingsFlags, installed = installation(flags)): Sources {
  const { flags: assigned, without } = readAssignments(flags.set ?? [], flags);
  const isUnset = (variable: string) => without.some((name) => name === variable.toUpperCase());
  return {
    ...(flags.config ? { file: absolute(flags.config) } : installedFile(installed)),
    env: Object.fromEntries(Object.entries(environment).filter(([variable]) => !isUnset(variable))),
    without,
    flags: {
      ANKA_PROXY_REGISTRY_URL: flags.registry,
      ANKA_PROXY_CONTROLLER_URL: flags.controller,
      ANKA_API_KEY_ID: flags.keyId,
      ANKA_API_KEY_FILE: flags.keyFile,
      ...assigned,
    },
  };
}

function installedFile(installed: Layout | undefined): Pick<Sources, 'file' | 'isFileHidden'> {
  if (!installed) return {};
  const { settings, privateDir } = installed;
  // For root, a file that the service's account cannot read is a fault to report, so it is named all the same.
  if (canRead(settings) || (isConfined() && existsSync(settings))) return { file: settings };
  return { isFileHidden: existsSync(privateDir) && !canRead(privateDir) };
}

/** A misspelt setting exits with 78, as it does in a file. Any other name is a usage error, unless `--strict` is on. */
export function settingOf(name: string, { strict }: { strict?: boolean } = {}): Name {
  const setting = settingNamed(name);
  if (setting) return setting;
  const problem = notASetting(name, 'see docs/settings.md');
  throw strict || isMeantForUs(name) ? new SettingsError([problem]) : new UsageError(problem.message);
}

/** `NAME=value` arguments. An empty value unsets. Errors never repeat a value, which may be a secret. */
export function readAssignments(
  assignments: string[],
  options: { strict?: boolean; isUnset?: boolean },
): { flags: Values; without: Name[] } {
  const flags: Values = {};
  const without: Name[] = [];
  for (const assignment of assignments) {
    const [, name, value = ''] = /^([\w.-]+)=(.*)$/s.exec(assignment) ?? [];
    if (!name) throw new UsageError('write each setting as NAME=value, in one argument');
    const setting = settingOf(name, options);
    if (value.trim()) flags[setting] = value;
    else if (definitionOf(setting).needsValue && !options.isUnset) throw new SettingsError([emptySetting(setting)]);
    else without.push(setting);
  }
  return { flags, without };
}
