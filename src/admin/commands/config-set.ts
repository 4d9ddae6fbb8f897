// `config set` and `config unset`.
import type { Command } from 'commander';
import type { Problem } from '../../shared/problem.ts';
import { NAMES } from '../../shared/settings/definitions.ts';
import { readAssignments, type SettingsFlags, UsageError } from '../../shared/terminal/inputs.ts';
import { command } from '../../shared/terminal/program.ts';
import { change, type Options } from '../service/change.ts';
import {
  type ChangeFlags,
  forScripts,
  installedLayout,
  requireThisVersion,
  runChange,
  splitOffStrayNames,
  withRestart,
  withStrict,
} from '../service/command.ts';
import type { State } from '../service/installed/state.ts';
import { installedSources } from '../service/plan/inputs.ts';
import { reportResult, warnOfStaleConnections } from '../service/summary.ts';

type Flags = ChangeFlags & SettingsFlags & { isUnset?: boolean };

export function defineSetAndUnset(config: Command): void {
  const setCommand = command(config, 'set', 'check, store and apply settings', set);
  const unsetCommand = command(config, 'unset', 'return settings to their defaults', unset);
  forScripts(withStrict(withRestart(setCommand))).argument('<NAME=value...>');
  forScripts(withRestart(unsetCommand)).argument('<NAME...>');
}

function set(flags: Flags, assignments: string[]): Promise<number> {
  const findLayout = () => {
    if (flags.config || flags.set)
      throw new UsageError('this changes the installed settings, so it takes neither --config nor --set');
    return installedLayout(flags);
  };
  return runChange(flags, findLayout, (state, options) => store(state, assignments, flags, options));
}

function unset(flags: Flags, names: string[]): Promise<number> {
  // A value that is given by mistake must not be set.
  const removals = names.map((name) => `${name.split('=')[0]}=`);
  return set({ ...flags, isUnset: true }, removals);
}

async function store(state: State, given: string[], flags: Flags, options: Options): Promise<Problem | undefined> {
  const { assignments, strayNames } = splitOffStrayNames(given, state.layout);
  const edits = readAssignments(assignments, flags);
  requireThisVersion(state);
  const sources = { ...installedSources(state.layout), ...edits };
  const result = await change(state, { mode: 'edit', sources, strayNames, isStrict: flags.strict }, options);
  for (const name of NAMES.filter((name) => edits.flags[name])) {
    // A key string is stored, but as a file.
    const isStored = result.plan.stored.values[name] || name.endsWith('_STRING');
    if (!isStored) options.reporter.say(`${name} is not stored, as the service would not use it.`);
  }
  reportResult(result, options);
  await warnOfStaleConnections(result, options);
  return result.problem;
}
