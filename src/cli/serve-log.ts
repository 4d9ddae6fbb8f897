// Where `serve` writes. Under launchd its standard streams lead nowhere, so there it always finds a file.
import { fstatSync, statSync } from 'node:fs';
import { isatty } from 'node:tty';
import { wantsColor } from '../config/environment.ts';
import { layoutAround } from '../config/layout.ts';
import { SettingsError, SettingsReader, type Sources } from '../config/sources.ts';
import { messageOf } from '../failure.ts';
import { createLogger, type Logger } from '../ops/log.ts';
import { logFile } from '../ops/log-file.ts';
import { type Destination, LogSink, standardOutput } from '../ops/log-sink.ts';
import { giveUpRoot, isWithinReach } from '../system/rights.ts';

export interface Output {
  log: Logger;
  sink: LogSink;
  move(file: string | undefined): void;
}

function leadsNowhere(fd: number): boolean {
  const stats = fstatSync(fd);
  return stats.isCharacterDevice() && stats.rdev === statSync('/dev/null').rdev;
}

const usualLog = ({ file }: Sources) => (file ? layoutAround(file)?.logFile : undefined);

function destination(file: string | undefined): Destination {
  // The file is opened again and again, so its rights have to be the whole process's.
  if (file && isWithinReach(file)) giveUpRoot();
  try {
    return file ? logFile(file) : standardOutput;
  } catch (error) {
    throw new SettingsError([`ANKA_PROXY_LOG_FILE: ${messageOf(error)}`]);
  }
}

export async function openLog(sources: Sources, named: string | undefined, level: string): Promise<Output> {
  const fallback = leadsNowhere(1) ? usualLog(sources) : undefined;
  const pretty = isatty(1) ? (await import('../ops/pretty.ts')).prettifier(wantsColor(process.stdout)) : String;
  let file = named ?? fallback;
  const sink = new LogSink(destination(file));
  return {
    sink,
    log: createLogger(level, (line) => sink.write(file ? line : pretty(line))),
    move(next = fallback) {
      sink.moveTo(destination(next));
      file = next;
    },
  };
}

/** Someone who runs `serve` by hand reads standard error, and the log is the real service's. */
export async function logFailedStart(sources: Sources, wasFileNamed: boolean, error: unknown): Promise<void> {
  const isByHand = !leadsNowhere(2) && (isatty(2) || !wasFileNamed || /already in use/.test(messageOf(error)));
  if (isByHand) return;
  for (const file of [new SettingsReader(sources).values.ANKA_PROXY_LOG_FILE, usualLog(sources)]) {
    const output = file && (await openLog(sources, file, 'fatal').catch(() => undefined));
    if (!output) continue;
    for (const problem of messageOf(error).split('\n')) output.log.fatal(`cannot start: ${problem}`);
    return output.sink.close();
  }
}
