import { write } from 'node:fs';
import { isatty } from 'node:tty';
import type { Values } from '../config/definitions.ts';
import { loadSettings, type Settings } from '../config/settings.ts';
import { SettingsReader } from '../config/sources.ts';
import { watchCredentialFiles } from '../config/watch.ts';
import { LIMITS } from '../limits.ts';
import { Sidecar } from '../sidecar.ts';
import { keepHeapSmall } from '../system/heap.ts';
import { giveUpRoot, isConfined } from '../system/rights.ts';
import { logFailedStart, type Output, openLog } from './serve-log.ts';
import { EXIT, type SettingsFlags, sourcesOf } from './shared.ts';

export async function run(flags: SettingsFlags): Promise<number> {
  keepHeapSmall();
  const sources = sourcesOf(flags);
  // Listening for signals comes first, so that one that arrives during the start is not fatal.
  let reload = () => {};
  process.on('SIGHUP', () => reload());
  const [stopSignal, secondSignal] = stopSignals();
  const hungUp = terminalClosed();

  let settings: Settings;
  let sidecar: Sidecar;
  let output: Output;
  try {
    settings = await loadSettings(sources);
    if (isConfined()) giveUpRoot();
    output = await openLog(sources, settings.logFile, settings.logLevel);
    const droppedLogLines = () => output.sink.droppedLines;
    sidecar = new Sidecar(settings, { log: output.log, moveLog: output.move, droppedLogLines });
    await sidecar.start();
  } catch (error) {
    await logFailedStart(sources, flags.config !== undefined, error);
    throw error;
  }
  const { log, sink } = output;

  process.once('uncaughtException', (error) => {
    // Only the stack: an error's other fields may hold a request's headers.
    log.fatal({ stack: error.stack }, 'crashed');
    void sink.flush().then(() => process.exit(EXIT.failed));
  });

  // One reload at a time, so that an older one cannot finish after a newer one.
  let stopWatching = () => {};
  const watch = async (values: Values) => {
    stopWatching();
    stopWatching = await watchCredentialFiles(values, reload);
  };
  let reloads = Promise.resolve();
  reload = () => {
    reloads = reloads.then(async () => {
      const again = { ...sources, isReload: true };
      await watch(new SettingsReader(again).values);
      await sidecar.reload(() => loadSettings(again));
    });
  };
  reloads = watch(settings.values);

  await Promise.race([stopSignal, hungUp]);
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

/** SIGHUP also means that the terminal has closed. On macOS it still looks like a terminal then, and only a write tells. */
function terminalClosed(): Promise<void> {
  return new Promise((resolve) => {
    if (!isatty(1)) return;
    const check = () => write(1, '\r', (error) => error && error.code !== 'EAGAIN' && resolve());
    process.on('SIGHUP', () => {
      check();
      setTimeout(check, LIMITS.hangUpMs);
    });
  });
}
