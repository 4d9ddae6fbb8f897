import type { Command } from 'commander';
import type { Name, Values } from '../../shared/settings/definitions.ts';
import { readAssignments, settingOf, UsageError } from '../../shared/terminal/inputs.ts';
import { say } from '../../shared/terminal/output.ts';
import { command } from '../../shared/terminal/program.ts';
import { printResult } from '../service/change-output.ts';
import { installedLayout, installedSources } from '../service/installed.ts';
import { planSettings } from '../service/plan/settings.ts';
import type { Result } from '../service/result.ts';
import { type ChangeFlags, forScripts, runChange, withRestart, withStrict } from '../service/run-change.ts';

type Options = ChangeFlags & { config?: string; set?: string[] };

interface Edits {
  flags: Values;
  without: Name[];
}

export function defineSetAndUnset(config: Command): void {
  forScripts(withStrict(withRestart(command(config, 'set', 'check, store and apply settings', set)))).argument(
    '<NAME=value...>',
  );
  forScripts(withRestart(command(config, 'unset', 'return settings to their defaults', unset))).argument('<NAME...>');
}

const set = (options: Options, assignments: string[]): Promise<number> =>
  store(options, () => readAssignments(assignments, options));

const unset = (options: Options, names: string[]): Promise<number> =>
  store(options, () => ({ flags: {}, without: names.map((name) => settingOf(name)) }));

function store(options: Options, readEdits: () => Edits): Promise<number> {
  return runChange(options, () => {
    const edits = readEdits();
    if (options.config || options.set)
      throw new UsageError('this changes the installed settings, so it takes neither --config nor --set');
    const layout = installedLayout(options);
    const sources = { ...installedSources(layout), ...edits };
    return {
      layout,
      plan: (state) => planSettings(state, { mode: 'edit', sources, isStrict: options.strict }),
      describe: (result) => describe(result, edits),
    };
  });
}

function describe(result: Result, { flags }: Edits): void {
  for (const name of Object.keys(flags) as Name[]) {
    // A key string is stored, but as a file.
    const isStored = result.plan.desired?.stored.values[name] || name.endsWith('_STRING');
    if (!isStored) say(`${name} is not stored, as the service would not use it.`);
  }
  printResult(result);
}
