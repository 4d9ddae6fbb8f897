import { dirname } from 'node:path';
import type { Command } from 'commander';
import { keepHeapSmall } from '../shared/node-internals/heap.ts';
import { giveUpRoot, isConfined } from '../shared/os/rights.ts';
import { loadSettings } from '../shared/settings/settings.ts';
import type { Sources } from '../shared/settings/sources.ts';
import { withSettings } from '../shared/terminal/flags.ts';
import { EXIT, type SettingsFlags, sourcesOf } from '../shared/terminal/inputs.ts';
import { command, createProgram, runProgram } from '../shared/terminal/program.ts';
import { warningAboutNode } from './node-versions.ts';
import { logFailedStart, type Output, openLog } from './observe/open-log.ts';
import { Watchdog } from './observe/watchdog.ts';
import { OwnInstallation } from './own-installation.ts';
import { Reloader } from './reload.ts';
import { Sidecar } from './sidecar.ts';
import { listenForSignals, type StopRequests } from './signals.ts';

interface Started {
  output: Output;
  sidecar: Sidecar;
  stopRequests: StopRequests;
}

export function main(): Promise<void> {
  const program = createProgram();
  defineServe(program);
  return runProgram(program);
}

export function defineServe(program: Command): void {
  withSettings(command(program, 'serve', 'run the proxy in the foreground', run));
}

async function run(flags: SettingsFlags): Promise<number> {
  keepHeapSmall();
  const sources = sourcesOf(flags);
  const { output, sidecar, stopRequests } = await start(sources).catch(async (error: unknown) => {
    await logFailedStart(sources, flags.config !== undefined, error);
    throw error;
  });
  logCrashes(output);
  const reloader = new Reloader(sidecar, sources);
  process.on('SIGHUP', () => reloader.request('settings'));

  await stopRequests.drain;
  await Promise.race([sidecar.drain(), stopRequests.now]);
  await sidecar.stop();
  output.log.info('stopped');
  await output.sink.flush();
  // A handshake or a key command may still be waiting for its timeout.
  return process.exit(EXIT.ok);
}

async function start(sources: Sources): Promise<Started> {
  // Waiting for a key from a pipe blocks the event loop, so the signal handlers and the watchdog come after it.
  const settings = await loadSettings(sources);
  const stopRequests = listenForSignals();
  if (isConfined()) giveUpRoot();
  const output = await openLog(sources, settings.logFile, settings.logLevel);
  const { log, sink } = output;

  const watchdog = new Watchdog(log, output.file());
  const moveLog = (file: string | undefined) => {
    output.move(file);
    watchdog.followLog(output.file());
  };

  // The build is flat, so this code is in a file directly under dist/.
  const installation = OwnInstallation.ofProgram(dirname(import.meta.dirname));
  const sidecar = new Sidecar(settings, { log, moveLog, installation, droppedLogLines: () => sink.droppedLines });
  await sidecar.start();
  const warning = warningAboutNode(process.versions.node);
  if (warning) log.warn(warning);
  return { output, sidecar, stopRequests };
}

function logCrashes({ log, sink }: Output): void {
  // The listener stays, because Node would print a second error whole, and exit before the log is written.
  process.on('uncaughtException', (error) => {
    // Only the stack is logged, because an error's other fields may hold a request's headers.
    log.fatal({ stack: error.stack }, 'crashed');
    void sink.flush().then(() => process.exit(EXIT.failed));
  });
}
