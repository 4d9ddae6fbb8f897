import type { Values } from '../config/definitions.ts';
import { loadSettings, type Settings } from '../config/settings.ts';
import { SettingsReader, type Sources } from '../config/sources.ts';
import { watchCredentialFiles } from '../config/watch.ts';
import { warningAboutNode } from '../node-versions.ts';
import { Watchdog } from '../ops/watchdog.ts';
import { Sidecar } from '../sidecar.ts';
import { keepHeapSmall } from '../system/heap.ts';
import { giveUpRoot, isConfined } from '../system/rights.ts';
import { logFailedStart, type Output, openLog } from './serve-log.ts';
import { listenForSignals } from './serve-signals.ts';
import { EXIT, type SettingsFlags, sourcesOf } from './shared.ts';

interface Started {
  settings: Settings;
  output: Output;
  sidecar: Sidecar;
}

export async function run(flags: SettingsFlags): Promise<number> {
  keepHeapSmall();
  const sources = sourcesOf(flags);
  // This comes first, so that a signal that arrives during the start is not fatal.
  const stopRequests = listenForSignals();

  const { settings, output, sidecar } = await start(sources).catch(async (error: unknown) => {
    await logFailedStart(sources, flags.config !== undefined, error);
    throw error;
  });
  logCrashes(output);
  reloadOnRequest(sidecar, sources, settings.values);

  await stopRequests.drain;
  await Promise.race([sidecar.drain(), stopRequests.now]);
  await sidecar.stop();
  output.log.info('stopped');
  await output.sink.flush();
  // A handshake or a key command may still be waiting for its timeout.
  return process.exit(EXIT.ok);
}

async function start(sources: Sources): Promise<Started> {
  const settings = await loadSettings(sources);
  if (isConfined()) giveUpRoot();
  const output = await openLog(sources, settings.logFile, settings.logLevel);
  const { log, sink } = output;

  // It starts only now, because reading the settings waits for a key from a pipe, however long that takes.
  const watchdog = new Watchdog(log, output.file());
  const moveLog = (file: string | undefined) => {
    output.move(file);
    watchdog.followLog(output.file());
  };

  const sidecar = new Sidecar(settings, { log, moveLog, droppedLogLines: () => sink.droppedLines });
  await sidecar.start();
  const warning = warningAboutNode(process.versions.node);
  if (warning) log.warn(warning);
  return { settings, output, sidecar };
}

function logCrashes({ log, sink }: Output): void {
  process.once('uncaughtException', (error) => {
    // Only the stack is logged, because an error's other fields may hold a request's headers.
    log.fatal({ stack: error.stack }, 'crashed');
    void sink.flush().then(() => process.exit(EXIT.failed));
  });
}

/** Reloads on SIGHUP, and when a key or certificate file changes. */
function reloadOnRequest(sidecar: Sidecar, sources: Sources, values: Values): void {
  const reloadSources = { ...sources, isReload: true };
  // Each reload waits for the one before, so that an older one cannot finish after a newer one.
  let lastReload = watchCredentialFiles(values, requestReload);
  process.on('SIGHUP', requestReload);

  function requestReload(): void {
    lastReload = lastReload.then(async (stopWatchingOldFiles) => {
      stopWatchingOldFiles();
      const stopWatching = await watchCredentialFiles(new SettingsReader(reloadSources).values, requestReload);
      await sidecar.reload(() => loadSettings(reloadSources));
      return stopWatching;
    });
  }
}
