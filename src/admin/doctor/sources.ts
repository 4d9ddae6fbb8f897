// Which settings `doctor` and `report` check. They log in with them, so the shell must not choose where a secret goes.
import { Problem } from '../../shared/problem.ts';
import { definitionOf, NAMES, type Name, settingNamed } from '../../shared/settings/definitions.ts';
import type { Environment } from '../../shared/settings/environment.ts';
import { URL_SETTING } from '../../shared/settings/settings.ts';
import { SettingsReader, type Sources } from '../../shared/settings/sources.ts';
import { installation, type SettingsFlags, sourcesOf } from '../../shared/terminal/inputs.ts';

const SERVERS: Name[] = [URL_SETTING.registry, URL_SETTING.controller, 'ANKA_PROXY_PUSH_URL'];
const SERVERS_AND_PROXIES = NAMES.filter((name) => definitionOf(name).holdsUrls);

export interface ChosenSources {
  /** `installed`: the service's own, with no flag changing them. `hidden`: this account may not read those. */
  kind: 'installed' | 'hidden' | 'other';
  sources: Sources;
  /** A warning, if the shell exports settings that are not used. */
  leftOut: Problem[];
}

export function chooseSources(flags: SettingsFlags): ChosenSources {
  const installed = installation(flags);
  const given = readFileOnce(sourcesOf(flags, installed));
  const isOfService = installed !== undefined && given.file === installed.settings;
  const sources: Sources = {
    ...given,
    env: isOfService ? {} : withoutDestinations(given),
    commandEnv: given.env,
    // A flag that names a server asks for that one, and for no other.
    without: [...(given.without ?? []), ...(namesServer({ env: {}, flags: given.flags }) ? SERVERS : [])],
  };

  const isChanged = Object.values(given.flags ?? {}).some(Boolean) || Boolean(given.without?.length);
  const leftOut = warnOfIgnored(given, sources);
  if (isOfService && !isChanged) return { kind: 'installed', sources, leftOut };
  return { kind: sources.isFileHidden && !namesServer(sources) ? 'hidden' : 'other', sources, leftOut };
}

/** The file may be a pipe, as from `--config <(command)`. */
function readFileOnce(sources: Sources): Sources {
  const { settingsFile } = new SettingsReader(sources);
  return sources.file && settingsFile ? { ...sources, inMemory: new Map([[sources.file, settingsFile]]) } : sources;
}

/** The shell names the servers only if nothing else does, and it never reroutes those of a file. */
function withoutDestinations(sources: Sources): Environment {
  if (!namesServer({ ...sources, env: {} })) return sources.env;
  const ignored = sources.file ? SERVERS_AND_PROXIES : SERVERS;
  const isIgnored = (variable: string) => ignored.some((name) => name === settingNamed(variable));
  return Object.fromEntries(Object.entries(sources.env).filter(([variable]) => !isIgnored(variable)));
}

function namesServer(sources: Sources): boolean {
  const { values } = new SettingsReader(sources);
  return Object.values(URL_SETTING).some((name) => values[name]);
}

function warnOfIgnored(given: Sources, chosen: Sources): Problem[] {
  const { values, origins } = new SettingsReader(given);
  const used = new SettingsReader(chosen).values;
  const names = NAMES.filter((name) => origins[name] === 'environment' && values[name] !== used[name]);
  if (names.length === 0) return [];
  const problem = `this shell exports ${names.join(', ')}, which these checks leave out`;
  return [new Problem('only-in-shell', problem, 'to try a setting, give it with --set')];
}
