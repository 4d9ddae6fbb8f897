import { accessSync, constants, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseObject } from '../net/envelope.ts';

export const LABEL = 'local.anka-auth-proxy';

/** Where an installation's files are. */
export interface Layout {
  kind: 'daemon' | 'agent';
  plist: string;
  /** Holds the three below, and is replaced as a whole by an upgrade. */
  home: string;
  program: string;
  secrets: string;
  /** What `status` and `logs` need, readable by everyone. */
  notice: string;
  settings: string;
  logFile: string;
}

export interface Notice {
  opsListen?: string;
  logFile?: string;
  runAs?: string;
}

/** `base` is `/` for the daemon, and the home folder for an agent. */
export function layoutOf(kind: Layout['kind'], base: string): Layout {
  const library = join(base, 'Library');
  const home = join(library, 'Application Support', 'anka-auth-proxy');
  return {
    kind,
    plist: join(library, kind === 'daemon' ? 'LaunchDaemons' : 'LaunchAgents', `${LABEL}.plist`),
    home,
    program: join(home, 'program'),
    secrets: join(home, 'private'),
    notice: join(home, 'service.json'),
    settings: join(home, 'private', 'settings.env'),
    logFile: join(library, 'Logs', 'anka-auth-proxy', 'anka-auth-proxy.log'),
  };
}

/** The account's own agent before the daemon, except for root: `sudo` on macOS keeps the caller's HOME. */
export function findInstallation(userHome: string): Layout | undefined {
  const layouts = [layoutOf('agent', userHome), layoutOf('daemon', '/')];
  if (process.getuid?.() === 0) layouts.reverse();
  return layouts.find(({ plist }) => existsSync(plist)) ?? layouts.find(({ secrets }) => existsSync(secrets));
}

export function canRead(path: string): boolean {
  try {
    accessSync(path, constants.R_OK);
    return true;
  } catch {
    return false;
  }
}

export function readNotice({ notice }: Layout): Notice {
  return (canRead(notice) && parseObject(readFileSync(notice, 'utf8'))) || {};
}
