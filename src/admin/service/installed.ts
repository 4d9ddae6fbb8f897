// The installation that a changing command is about.

import type { Layout } from '../../shared/installation/layout.ts';
import { entryAt } from '../../shared/os/files.ts';
import { environment } from '../../shared/settings/environment.ts';
import type { Sources } from '../../shared/settings/sources.ts';
import { installation, layoutFor, UsageError } from '../../shared/terminal/inputs.ts';
import { siblingsOf } from './legacy.ts';

export function installedLayout({ user }: { user?: boolean }): Layout {
  const layout = user ? layoutFor(true) : installation();
  if (!layout || ![layout.home, ...siblingsOf(layout)].some(entryAt))
    throw new Error('nothing is installed; run `anka-auth-proxy install` first');
  requireRights(layout, true);
  return layout;
}

export function requireRights({ kind }: Layout, usesLaunchd: boolean): void {
  const isRoot = process.getuid?.() === 0;
  if (kind === 'daemon' && !isRoot) throw new Error('a LaunchDaemon needs root; use sudo, or --user for a LaunchAgent');
  // `sudo` keeps HOME, but launchd would be asked about root's own agents.
  if (kind === 'agent' && isRoot && usesLaunchd && environment.SUDO_USER)
    throw new UsageError('a LaunchAgent belongs to its account; run this without sudo');
}

/** The service never sees this shell's environment, so neither does a change to it. */
export const installedSources = ({ settings }: Layout): Sources => ({
  file: settings,
  env: { HOME: environment.HOME },
});
