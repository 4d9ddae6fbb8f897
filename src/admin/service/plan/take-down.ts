// The planners of `stop` and `uninstall`. They read no settings, so they work whatever is wrong with those.
import { dirname } from 'node:path';
import type { Layout } from '../../../shared/installation/layout.ts';
import { entryAt } from '../../../shared/os/files.ts';
import { bridgeFolder } from '../files/bridge.ts';
import { findOurLinks } from '../files/links.ts';
import { oldJournalOf, siblingsOf } from '../legacy.ts';
import type { CurrentState } from '../state.ts';
import { NO_CHANGE, type Plan } from './plan.ts';

export function planStop({ job }: CurrentState): Plan {
  return job ? { ...NO_CHANGE, action: 'stop', differences: ['service: running -> stopped'] } : NO_CHANGE;
}

export function planUninstall(state: CurrentState, { purge }: { purge?: boolean }): Plan {
  const { layout } = state;
  const programFiles = [layout.program, layout.programs, bridgeFolder(layout), oldJournalOf(layout)];
  // The plist goes first, so that launchd is never left with a job whose program is gone.
  const removals = [layout.plist, ...(purge ? keptByUninstall(layout) : programFiles)].filter(entryAt);
  const linksToRemove = findOurLinks(layout);
  const stop = planStop(state);
  const removed = [...linksToRemove.map(({ path }) => path), ...removals];
  const differences = [...stop.differences, ...removed.map((path) => `remove: ${path}`)];
  return { ...stop, removals, linksToRemove, differences };
}

/** What only `--purge` removes. */
export const keptByUninstall = (layout: Layout): string[] =>
  [layout.home, ...siblingsOf(layout), dirname(layout.logFile)].filter(entryAt);
