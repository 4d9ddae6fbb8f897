// What a command asks for, and what that means once its settings have been read.

import type { Layout } from '../../../shared/installation/layout.ts';
import { entryAt } from '../../../shared/os/files.ts';
import { SYSTEM_PATH } from '../../../shared/os/tools.ts';
import { loadSettings, type Settings } from '../../../shared/settings/settings.ts';
import { SettingsReader, type Sources } from '../../../shared/settings/sources.ts';
import type { SessionType } from '../launchd/plist.ts';
import { type Ownership, planOwnership } from './ownership.ts';

/**
 * The modes `reload` and `restart` reload or restart the service even if nothing differs. `install` and `edit` do only
 * what the change needs, and `edit` leaves a stopped service stopped. `install, no start` never touches the service.
 */
export type Mode = 'install' | 'install, no start' | 'edit' | 'reload' | 'restart';

export interface Request {
  mode: Mode;
  sources: Sources;
  /** A name that is no setting is an error, and not a warning. */
  isStrict?: boolean;
  /** The key is not registered yet, as in a dry run of `rotate`, so no trial can be made. */
  isUntriable?: boolean;
  makesLinks?: boolean;
  /** Without these, the installed account and type of session stay. */
  runAs?: string;
  sessionType?: SessionType;
}

/** What each step of planning starts from. */
export interface Inputs extends Request {
  layout: Layout;
  settings: Settings;
  /** The installed settings file alone. */
  installed: SettingsReader;
  ownership: Ownership;
  /** The command installs its own program. */
  isInstall: boolean;
}

export async function readInputs(layout: Layout, request: Request): Promise<Inputs> {
  const { mode, sources, runAs } = request;
  const installed = new SettingsReader({ env: {}, file: entryAt(layout.settings) ? layout.settings : undefined });
  // A key command is tried with no more than launchd will give it.
  const commandEnv = { PATH: SYSTEM_PATH, HOME: layout.kind === 'agent' ? sources.env.HOME : undefined };
  const settings = await loadSettings({ ...sources, commandEnv });
  const ownership = await planOwnership(layout, runAs);
  const isInstall = mode === 'install' || mode === 'install, no start';
  return { ...request, layout, settings, installed, ownership, isInstall };
}
