// What the commands that change an installed service have in common.
import type { ChangeOptions, Outcome } from '../change/change.ts';
import { environment } from '../config/environment.ts';
import type { Layout } from '../config/layout.ts';
import type { Sources } from '../config/sources.ts';
import { LIMITS } from '../limits.ts';
import { isServing } from '../ops/health.ts';
import { entryAt } from '../system/files.ts';
import { formatDuration } from '../units.ts';
import { print, say, shellWord, warn } from './output.ts';
import { EXIT, installation, layoutFor, UsageError } from './shared.ts';

export interface ChangeFlags {
  user?: boolean;
  now?: boolean;
  maxWait?: number;
  wait: number;
}

export const sudoFor = ({ kind }: Layout): string => (kind === 'daemon' ? 'sudo ' : '');

/** The installation that a command is to change. */
export function installedLayout({ user }: { user?: boolean }): Layout {
  const layout = user ? layoutFor(true) : installation();
  if (!layout || !(entryAt(layout.home) || entryAt(`${layout.home}.previous`)))
    throw new Error('nothing is installed; run `anka-auth-proxy install` first');
  requireRights(layout, true);
  return layout;
}

export function requireRights({ kind }: Layout, usesLaunchd: boolean): void {
  const isRoot = process.getuid?.() === 0;
  if (kind === 'daemon' && !isRoot) throw new Error('a LaunchDaemon needs root; use sudo, or --user for a LaunchAgent');
  // `sudo` keeps HOME, but launchd would be asked about root's own agents.
  if (kind === 'agent' && isRoot && usesLaunchd && environment.SUDO_USER)
    throw new UsageError('a LaunchAgent belongs to its account; run this without sudo');
}

/** The service never sees this shell's environment, so neither does a change to it. */
export const installedSources = ({ settings }: Layout): Sources => ({
  file: settings,
  env: { HOME: environment.HOME },
});

export function changeOptions({ now, wait, maxWait }: ChangeFlags, restart: ChangeOptions['restart']): ChangeOptions {
  const { isTTY } = process.stdout;
  let shownAt = Number.NEGATIVE_INFINITY;
  const endLine = () => isTTY && shownAt >= 0 && process.stdout.write('\r\x1b[K');
  return {
    restart,
    now,
    waitMs: wait,
    maxWaitMs: maxWait,
    say(line) {
      endLine();
      say(line);
    },
    warn,
    onBusy({ activeTransfers }, waitedMs, limitMs) {
      if (waitedMs - shownAt < LIMITS.progressMs[isTTY ? 'terminal' : 'elsewhere']) return;
      if (shownAt < 0)
        say(`A pull or push is under way. Waiting up to ${formatDuration(limitMs)}; --now does not wait.`);
      shownAt = waitedMs;
      const line = `  waiting for ${formatDuration(waitedMs)}; running requests: ${activeTransfers}`;
      process.stdout.write(isTTY ? `\r\x1b[K${line}` : `${line}\n`);
    },
  };
}

export function sayOutcome({ action, health, plan }: Outcome): void {
  if (!action) say('Stored. The service is not running, so that applies at its next start.');
  else if (health?.ready) say(action === 'restart' ? 'Restarted, and ready.' : 'Applied, and ready.');
  else say(`${action === 'restart' ? 'Restarted' : 'Applied'}, but the service is not ready: ${health?.reason}`);
  sayUnused(plan);
}

/** A server that is down is no failure of the command's. A credential that is refused is. */
export function exitCodeOf({ health }: Outcome): number {
  const isRefused = health?.upstreams.some((each) => !isServing(each) && each.state !== 'unreachable');
  return health?.ready === false && isRefused ? EXIT.failed : EXIT.ok;
}

export function sayUnused({ unused, layout }: Outcome['plan']): void {
  if (unused.length === 0) return;
  say('No longer used, but kept on disk. To remove:');
  for (const path of unused) print(`  ${sudoFor(layout)}rm ${shellWord(path)}`);
}
