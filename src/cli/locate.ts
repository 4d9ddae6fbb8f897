import { existsSync, statSync } from 'node:fs';
import type { Name } from '../config/definitions.ts';
import { type Layout, type Notice, readNotice } from '../config/layout.ts';
import { SettingsReader } from '../config/sources.ts';
import { type Address, listenAddress } from '../config/values.ts';
import { forSettings } from '../system/rights.ts';
import { installation, type SettingsFlags, sourcesOf } from './shared.ts';

/** Where the proxy's health may be, and its log. Works without the right to read the installed settings. */
export function locate(flags: SettingsFlags): {
  ops: [Address, ...Address[]];
  logFile?: string;
  service?: Layout;
  listeners: Address[];
} {
  const installed = installation(flags);
  const sources = sourcesOf(flags, installed);
  const reader = new SettingsReader(sources);
  const isOfService = installed && (!flags.config || sources.file === installed.settings);
  const notice: Notice = isOfService ? readNotice(installed) : {};
  // A mistake in the installed file must not hide the log that reports it.
  if (!flags.config) reader.errors.length = 0;
  const stated = reader.get('ANKA_PROXY_OPS_LISTEN');
  if (flags.config || reader.origins.ANKA_PROXY_OPS_LISTEN !== 'file') reader.throwProblems();

  const isFromFile = (name: Name) => (reader.origins[name] ?? 'file') === 'file';
  // A new address in the file may still be waiting for a restart.
  const started = notice.opsListen && isFromFile('ANKA_PROXY_OPS_LISTEN') && listenAddress(notice.opsListen);
  const former = notice.formerOpsListen ? [listenAddress(notice.formerOpsListen)] : [];
  const named = reader.values.ANKA_PROXY_LOG_FILE ?? notice.logFile;
  const usual = isOfService && isFromFile('ANKA_PROXY_LOG_FILE') ? installed.logFile : undefined;
  const isAtService = isOfService && existsSync(installed.plist) && isFromFile('ANKA_PROXY_OPS_LISTEN');
  return {
    listeners: [reader.get('ANKA_PROXY_REGISTRY_LISTEN'), reader.get('ANKA_PROXY_QUEUE_LISTEN'), started || stated],
    service: isAtService ? installed : undefined,
    ops: started
      ? reader.values.ANKA_PROXY_OPS_LISTEN
        ? [stated, started, ...former]
        : [started, ...former]
      : [stated],
    // A start that fails before it knows its log writes to the usual one.
    logFile: named && !(usual && writtenAt(usual) > writtenAt(named)) ? named : usual,
  };
}

function writtenAt(path: string): number {
  try {
    const { mtimeMs, size } = forSettings(path, () => statSync(path));
    return size && mtimeMs;
  } catch {
    return 0;
  }
}
