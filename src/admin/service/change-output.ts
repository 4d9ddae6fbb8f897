// What the changing commands print for a person.

import type { Health } from '../../shared/contracts/health.ts';
import type { Layout } from '../../shared/installation/layout.ts';
import { LIMITS, SECOND } from '../../shared/limits.ts';
import { print, say, warn } from '../../shared/terminal/output.ts';
import { shellWord } from '../../shared/text.ts';
import { formatDuration } from '../../shared/units.ts';
import { needsSudo } from '../sudo.ts';
import type { Reporter } from './options.ts';
import type { Action } from './plan/plan.ts';
import type { Result } from './result.ts';

const PROGRESS_MS = { terminal: SECOND, elsewhere: 30 * SECOND };
const CLEAR_LINE = '\r\x1b[K';

const DRY_RUN_ACTIONS: Record<Action, string> = {
  none: 'The service would be left alone.',
  'write only': 'The service would not be started.',
  reload: 'The change would apply without a restart.',
  restart: 'The service would be started, or restarted.',
  stop: 'The service would be stopped.',
};

export const sudoFor = (layout: Layout): string => (needsSudo(layout) ? 'sudo ' : '');

export function progressOnStdout(): Reporter {
  const { isTTY } = process.stdout;
  const progressMs = isTTY ? PROGRESS_MS.terminal : PROGRESS_MS.elsewhere;
  let shownAtMs: number | undefined;
  return {
    warn,
    onLastingChange() {},
    say(line) {
      if (isTTY && shownAtMs !== undefined) process.stdout.write(CLEAR_LINE);
      say(line);
    },
    onDifferences(differences) {
      for (const difference of differences) say(`  ${difference}`);
    },
    onBusy(health, waitedMs, limitMs) {
      if (shownAtMs === undefined)
        say(`A pull or push is under way. Waiting up to ${formatDuration(limitMs)}; --now does not wait.`);
      else if (waitedMs - shownAtMs < progressMs) return;
      shownAtMs = waitedMs;
      const line = `  ${whatIsAwaited(health)}${waitedMs < SECOND ? '' : ` (${formatDuration(waitedMs)})`}`;
      process.stdout.write(isTTY ? CLEAR_LINE + line : `${line}\n`);
    },
  };
}

/** The agent's polls are running requests too, but nothing waits for those. */
function whatIsAwaited({ transfers, activeTransfers }: Health): string {
  if (transfers.some(({ listener }) => listener === 'registry')) return `running requests: ${activeTransfers}`;
  return `it has paused, and counts as ended after ${formatDuration(LIMITS.underWayMs)} without a transfer`;
}

export function printDryRun(result: Result, printMore?: (result: Result) => void): void {
  if (result.changed) {
    say(`This is a dry run. ${DRY_RUN_ACTIONS[result.action]}`);
    printMore?.(result);
  } else {
    say('Nothing to change.');
  }
}

/** `done` is the word for what has happened to a service that runs. */
export function printResult(result: Result, done = result.action === 'restart' ? 'Restarted' : 'Applied'): void {
  const { changed, health } = result;
  if (!changed) printNothingToChange(result);
  else if (!health && result.action !== 'write only') say('Stored, but the service has not confirmed that.');
  else if (!health) say('Stored. The service is not running, so that applies at its next start.');
  else if (health.ready) say(`${done}, and ready.`);
  else say(`${done}, but the service is not ready: ${health.reason}`);
  for (const { service, url, pendingCredentials } of health?.upstreams ?? []) {
    if (pendingCredentials) say(`The ${service} ${url} keeps the old credentials for now: ${pendingCredentials}`);
  }
  printUnusedFiles(result);
}

export function printNothingToChange({ health }: Result): void {
  if (!health) say('Nothing to change.');
  else if (health.ready) say('Nothing to change. The service is ready.');
  else say(`Nothing to change, but the service is not ready: ${health.reason}`);
}

/** A key is never offered for deletion unless its successor works. */
export function printUnusedFiles({ plan: { desired }, worksEverywhere }: Result): void {
  if (!desired?.unused.length || !worksEverywhere) return;
  say('No longer used, but kept on disk. To remove:');
  for (const path of desired.unused) print(`  ${sudoFor(desired.layout)}rm ${shellWord(path)}`);
}
