import { closeSync, constants, existsSync, openSync, readFileSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { parseObject } from '../net/envelope.ts';
import { asRoot } from '../os/rights.ts';

export const LABEL = 'local.anka-auth-proxy';

/** Where an installation's files are. */
export interface Layout {
  kind: 'daemon' | 'agent';
  /** `/` for the daemon, and the home folder for an agent. */
  base: string;
  plist: string;
  /** Holds all that follows, except for the log. */
  home: string;
  /** A link to one of the folders in `programs`. MDM may put a real folder here. */
  program: string;
  programs: string;
  privateDir: string;
  /** What `status` and `logs` need, readable by everyone. */
  serviceJson: string;
  settings: string;
  /** What has worked on this node, and the key of the digests in health. */
  record: string;
  logFile: string;
  /** Exists only during a change, or after a command was killed. */
  undo: string;
}

export interface ServiceJson {
  opsListen?: string;
  /** Where the service still answers if the restart that was to move it did not happen. */
  formerOpsListen?: string;
  logFile?: string;
  runAs?: string;
  /** `install --no-links` has been given, and `--links` has not since. */
  noLinks?: true;
}

export function layoutOf(kind: Layout['kind'], base: string): Layout {
  const library = join(base, 'Library');
  const home = join(library, 'Application Support', 'anka-auth-proxy');
  return {
    kind,
    base,
    plist: join(library, kind === 'daemon' ? 'LaunchDaemons' : 'LaunchAgents', `${LABEL}.plist`),
    home,
    program: join(home, 'program'),
    programs: join(home, 'programs'),
    privateDir: join(home, 'private'),
    serviceJson: join(home, 'service.json'),
    settings: join(home, 'private', 'settings.env'),
    record: join(home, 'private', 'record.json'),
    undo: join(home, 'undo.json'),
    logFile: join(library, 'Logs', 'anka-auth-proxy', 'anka-auth-proxy.log'),
  };
}

/** The installation whose settings file this is. */
export function layoutAround(settings: string): Layout | undefined {
  const base = resolve(settings, '../../../../..');
  const layout = layoutOf(base === '/' ? 'daemon' : 'agent', base);
  return layout.settings === settings ? layout : undefined;
}

/** The installation that holds this copy of the program, in `program` or in one of the folders in `programs`. */
export function layoutOfProgram(folder: string): Layout | undefined {
  const parent = dirname(folder);
  const home = basename(parent) === 'programs' ? dirname(parent) : parent;
  return layoutAround(join(home, 'private', 'settings.env'));
}

/** The account's own agent before the daemon, except for root: `sudo` on macOS keeps the caller's HOME. */
export function findInstallation(userHome: string): Layout | undefined {
  const layouts = [layoutOf('agent', userHome), layoutOf('daemon', '/')];
  if (process.getuid?.() === 0) layouts.reverse();
  const having = (part: 'plist' | 'home') => layouts.find((layout) => asRoot(() => existsSync(layout[part])));
  return having('plist') ?? having('home');
}

/** By opening it: `access` would answer for the real account, and not for the one that we act as. */
export function canRead(path: string): boolean {
  try {
    closeSync(openSync(path, constants.O_RDONLY | constants.O_NONBLOCK));
    return true;
  } catch {
    return false;
  }
}

export function readServiceJson({ serviceJson }: Layout): ServiceJson {
  if (!canRead(serviceJson)) return {};
  return parseObject(readFileSync(serviceJson, 'utf8')) ?? {};
}
