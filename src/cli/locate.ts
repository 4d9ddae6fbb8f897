import { type Notice, readNotice } from '../config/layout.ts';
import { SettingsReader } from '../config/sources.ts';
import { type Address, listenAddress } from '../config/values.ts';
import { installation, type SettingsFlags, sourcesOf } from './shared.ts';

/** Where the proxy's health and log are. Works without the right to read the installed settings. */
export function locate(flags: SettingsFlags): { ops: Address; logFile?: string } {
  const installed = installation();
  const sources = sourcesOf(flags, installed);
  const reader = new SettingsReader(sources);
  const notice: Notice = installed && !sources.file ? { logFile: installed.logFile, ...readNotice(installed) } : {};
  // A mistake in the installed file must not hide the log that reports it.
  if (!flags.config) reader.problems.clear();
  const isStated = reader.values.ANKA_PROXY_OPS_LISTEN || !notice.opsListen;
  const ops = isStated ? reader.get('ANKA_PROXY_OPS_LISTEN') : listenAddress(notice.opsListen ?? '');
  reader.throwProblems();
  return { ops, logFile: reader.values.ANKA_PROXY_LOG_FILE ?? notice.logFile };
}
