import { isatty } from 'node:tty';
import { wantsColor } from '../config/environment.ts';
import { loadSettings, type Settings } from '../config/settings.ts';
import { SettingsError, SettingsReader, type Sources } from '../config/sources.ts';
import { watchCredentialFiles } from '../config/watch.ts';
import { messageOf } from '../failure.ts';
import { createLogger, type Logger } from '../ops/log.ts';
import { logFile } from '../ops/log-file.ts';
import { LogSink, standardOutput } from '../ops/log-sink.ts';
import { Sidecar } from '../sidecar.ts';
import { EXIT, type SettingsFlags, sourcesOf } from './shared.ts';

export async function run(flags: SettingsFlags): Promise<number> {
  const sources = sourcesOf(flags);
  // Listening for signals comes first, so that one that arrives during the start is not fatal.
  let reload = () => {};
  const hadTerminal = isatty(1);
  // SIGHUP also means that the terminal has closed, and a proxy started there should not outlive it.
  process.on('SIGHUP', () => (hadTerminal && !isatty(1) ? process.kill(process.pid, 'SIGTERM') : reload()));
  const [stopSignal, secondSignal] = stopSignals();

  let settings: Settings;
  let sidecar: Sidecar;
  let output: Output;
  try {
    settings = await loadSettings(sources);
    output = await openLog(settings.logFile, settings.logLevel);
    sidecar = new Sidecar(settings, { log: output.log, droppedLogLines: () => output.sink.droppedLines });
    await sidecar.start();
  } catch (error) {
    await logFailedStart(sources, error);
    throw error;
  }
  const { log, sink } = output;

  process.once('uncaughtException', (error) => {
    // Only the stack: an error's other fields may hold a request's headers.
    log.fatal({ stack: error.stack }, 'crashed');
    void sink.flush().then(() => process.exit(EXIT.failed));
  });

  // One reload at a time, so that an older one cannot finish after a newer one.
  let reloads = Promise.resolve();
  reload = () => {
    reloads = reloads.then(async () => {
      stopWatching();
      stopWatching = watchCredentialFiles(new SettingsReader(sources).values, reload);
      await sidecar.reload(() => loadSettings(sources));
    });
  };
  let stopWatching = watchCredentialFiles(settings.values, reload);

  await stopSignal;
  await Promise.race([sidecar.drain(), secondSignal]);
  await sidecar.stop();
  log.info('stopped');
  await sink.flush();
  // A handshake or a key command may still be waiting for its timeout.
  return process.exit(EXIT.ok);
}

function stopSignals(): [Promise<void>, Promise<void>] {
  const waiting: (() => void)[] = [];
  const next = () => new Promise<void>((resolve) => waiting.push(resolve));
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => waiting.shift()?.());
  return [next(), next()];
}

interface Output {
  log: Logger;
  sink: LogSink;
}

async function openLog(file: string | undefined, level: string): Promise<Output> {
  const { stdout } = process;
  const format = !file && stdout.isTTY ? (await import('../ops/pretty.ts')).prettifier(wantsColor(stdout)) : String;
  try {
    const sink = new LogSink(file ? logFile(file) : standardOutput);
    return { sink, log: createLogger(level, (line) => sink.write(format(line))) };
  } catch (error) {
    throw new SettingsError([`ANKA_PROXY_LOG_FILE: ${messageOf(error)}`]);
  }
}

/** Under launchd nobody reads standard error, so the reason goes to the log file too, if there is a usable one. */
async function logFailedStart(sources: Sources, error: unknown): Promise<void> {
  const file = new SettingsReader(sources).values.ANKA_PROXY_LOG_FILE;
  const output = file ? await openLog(file, 'fatal').catch(() => undefined) : undefined;
  for (const problem of messageOf(error).split('\n')) output?.log.fatal(`cannot start: ${problem}`);
  await output?.sink.close();
}
