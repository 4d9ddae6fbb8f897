import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { environment } from '../config/environment.ts';
import { canRead, findInstallation, type Layout, layoutOf } from '../config/layout.ts';
import type { Sources } from '../config/sources.ts';
import { absolute } from '../system/paths.ts';
import { isConfined } from '../system/rights.ts';

export const EXIT = { ok: 0, failed: 1, usage: 64, settings: 78 } as const;

export class UsageError extends Error {
  override name = 'UsageError';
}

export interface SettingsFlags {
  config?: string;
  registry?: string;
  controller?: string;
  keyId?: string;
  keyFile?: string;
}

export const installation = (): Layout | undefined => findInstallation(homedir());

export const layoutFor = (user?: boolean): Layout => (user ? layoutOf('agent', homedir()) : layoutOf('daemon', '/'));

/** The installed settings are the default, for an account that may read them. */
export function sourcesOf(flags: SettingsFlags, installed = installation()): Sources {
  // For root, a file that the service's account cannot read is a fault to report.
  const isReadable = installed && (canRead(installed.settings) || (isConfined() && existsSync(installed.settings)));
  return {
    env: environment,
    file: flags.config ? absolute(flags.config) : isReadable ? installed.settings : undefined,
    isFileHidden:
      !flags.config && installed && !isReadable && existsSync(installed.secrets) && !canRead(installed.secrets),
    flags: {
      ANKA_PROXY_REGISTRY_URL: flags.registry,
      ANKA_PROXY_CONTROLLER_URL: flags.controller,
      ANKA_API_KEY_ID: flags.keyId,
      ANKA_API_KEY_FILE: flags.keyFile,
    },
  };
}
