// Where `serve` writes. Under launchd its standard streams lead nowhere, so there it always finds a file.
import { fstatSync, statSync } from 'node:fs';
import { messageOf } from '../../shared/failure.ts';
import { layoutAround } from '../../shared/installation/layout.ts';
import { giveUpRoot, isWritableByServiceAccount } from '../../shared/os/rights.ts';
import { Problem } from '../../shared/problem.ts';
import { wantsColor } from '../../shared/settings/environment.ts';
import { SettingsError } from '../../shared/settings/settings-error.ts';
import { SettingsReader, type Sources } from '../../shared/settings/sources.ts';
import { createLogger, type Logger } from './log.ts';
import { logFile } from './log-file.ts';
import { LogSink, type OpenStream, standardOutput } from './log-sink.ts';

export interface Output {
  log: Logger;
  sink: LogSink;
  /** The file that is being written, unless the log goes to standard output. */
  file(): string | undefined;
  /** Goes on in the file that new settings name. Throws if that cannot be written. */
  move(named: string | undefined): void;
}

export async function openLog(sources: Sources, named: string | undefined, level: string): Promise<Output> {
  const fallback = leadsNowhere(process.stdout) ? installedLog(sources) : undefined;
  const format = await formatForStandardOutput();
  let file = named ?? fallback;
  const sink = new LogSink(destination(file));
  return {
    sink,
    log: createLogger(level, (line) => sink.write(file ? line : format(line))),
    file: () => file,
    move(next = fallback) {
      if (next !== file) sink.moveTo(destination(next));
      file = next;
    },
  };
}

/** Writes to the first log that can be opened, unless `serve` was run by hand. */
export async function logFailedStart(sources: Sources, hasConfigFlag: boolean, error: unknown): Promise<void> {
  if (wasRunByHand(hasConfigFlag, error)) return;
  for (const file of [new SettingsReader(sources).values.ANKA_PROXY_LOG_FILE, installedLog(sources)]) {
    if (!file) continue;
    const output = await openLog(sources, file, 'fatal').catch(() => undefined);
    if (!output) continue;
    for (const problem of messageOf(error).split('\n')) output.log.fatal(`cannot start: ${problem}`);
    return output.sink.flush();
  }
}

/** Whoever runs it by hand reads standard error. The log belongs to the real service, which probably holds the ports. */
function wasRunByHand(hasConfigFlag: boolean, error: unknown): boolean {
  if (leadsNowhere(process.stderr)) return false;
  const isPortInUse = error instanceof SettingsError && error.has('port-in-use');
  return process.stderr.isTTY || !hasConfigFlag || isPortInUse;
}

function leadsNowhere({ fd }: { fd: number }): boolean {
  const stats = fstatSync(fd);
  return stats.isCharacterDevice() && stats.rdev === statSync('/dev/null').rdev;
}

/** The log of the installation to which the settings file belongs. */
function installedLog({ file }: Sources): string | undefined {
  return file ? layoutAround(file)?.logFile : undefined;
}

async function formatForStandardOutput(): Promise<(line: string) => string> {
  if (!process.stdout.isTTY) return (line) => line;
  const { prettifier } = await import('../../shared/terminal/pretty-log.ts');
  return prettifier(wantsColor(process.stdout));
}

function destination(file: string | undefined): OpenStream {
  if (!file) return standardOutput;
  // The file is opened again and again, so its rights have to be the whole process's.
  if (isWritableByServiceAccount(file)) giveUpRoot();
  try {
    return logFile(file);
  } catch (error) {
    const { problem, remedy } = Problem.from(error);
    throw new SettingsError([new Problem('unwritable', `ANKA_PROXY_LOG_FILE: ${problem}`, remedy)]);
  }
}
