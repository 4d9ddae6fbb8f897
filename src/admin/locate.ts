import { existsSync, statSync } from 'node:fs';
import { type Layout, readServiceJson } from '../shared/installation/layout.ts';
import { asServiceAccountIfUnsafe } from '../shared/os/rights.ts';
import { SettingsReader, type Sources } from '../shared/settings/sources.ts';
import type { Address } from '../shared/settings/values.ts';
import { installation, type SettingsFlags, sourcesOf } from '../shared/terminal/inputs.ts';
import { isOverridden, type OpsAddresses, opsAddresses } from './ops-address.ts';

export interface Location {
  ops: OpsAddresses;
  /** The addresses that the proxy needs. */
  listeners: Address[];
  logFile?: string;
  /** Set if whatever answers at `ops` should be this launchd service. */
  service?: Layout;
}

/** Finds the proxy that a command is about. Works without the right to read the installed settings. */
export function locate(flags: SettingsFlags, sources = sourcesOf(flags)): Location {
  const installed = installation(flags);
  refuseTypedMistakes(flags, sources);

  const reader = new SettingsReader(sources);
  const isOfService = !flags.config || sources.file === installed?.settings;
  const layout = isOfService ? installed : undefined;
  const ops = opsAddresses(reader, layout ? readServiceJson(layout) : {});
  const isAtService = layout && existsSync(layout.plist) && !isOverridden(reader, 'ANKA_PROXY_OPS_LISTEN');
  return {
    ops,
    listeners: [reader.get('ANKA_PROXY_REGISTRY_LISTEN'), reader.get('ANKA_PROXY_QUEUE_LISTEN'), ops[0]],
    logFile: logFileOf(reader, layout),
    service: isAtService ? layout : undefined,
  };
}

/** The installed file is left out, because a mistake in it must not hide the log that reports that mistake. */
function refuseTypedMistakes({ config }: SettingsFlags, sources: Sources): void {
  const typed = new SettingsReader({ ...sources, file: config ? sources.file : undefined });
  typed.get('ANKA_PROXY_OPS_LISTEN');
  typed.throwProblems();
}

function logFileOf(reader: SettingsReader, layout: Layout | undefined): string | undefined {
  const stated = reader.values.ANKA_PROXY_LOG_FILE;
  if (!layout || isOverridden(reader, 'ANKA_PROXY_LOG_FILE')) return stated;
  const named = stated ?? readServiceJson(layout).logFile;
  // A start that fails before it knows its log writes to the usual one.
  return named && writtenAt(named) >= writtenAt(layout.logFile) ? named : layout.logFile;
}

/** A file that is empty or missing counts as the oldest. */
function writtenAt(path: string): number {
  try {
    const { mtimeMs, size } = asServiceAccountIfUnsafe(path, () => statSync(path));
    return size > 0 ? mtimeMs : 0;
  } catch {
    return 0;
  }
}
