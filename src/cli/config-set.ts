import type { ChangeResult } from '../change/change.ts';
import type { Name, Values } from '../config/definitions.ts';
import { type ChangeFlags, installedLayout, installedSources, printResult, runChange } from './changing.ts';
import { say } from './output.ts';
import { readAssignments, settingOf, UsageError } from './shared.ts';

type Options = ChangeFlags & { config?: string; set?: string[] };

interface Edits {
  flags: Values;
  without: Name[];
}

export const set = (options: Options, assignments: string[]): Promise<number> =>
  store(options, () => readAssignments(assignments));

export const unset = (options: Options, names: string[]): Promise<number> =>
  store(options, () => ({ flags: {}, without: names.map(settingOf) }));

function store(options: Options, readEdits: () => Edits): Promise<number> {
  return runChange(options, () => {
    const edits = readEdits();
    if (options.config || options.set)
      throw new UsageError('this changes the installed settings, so it takes neither --config nor --set');
    const layout = installedLayout(options);
    return {
      layout,
      mode: 'apply',
      request: () => ({ layout, sources: { ...installedSources(layout), ...edits } }),
      describe: (result) => describe(result, edits),
    };
  });
}

function describe(result: ChangeResult, { flags }: Edits): void {
  for (const name of Object.keys(flags) as Name[]) {
    // A key string is stored, but as a file.
    const isStored = result.plan.stored.values[name] || name.endsWith('_STRING');
    if (!isStored) say(`${name} is not stored, as the service would not use it.`);
  }
  printResult(result);
}
