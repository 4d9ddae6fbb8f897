import { change } from '../change/change.ts';
import type { Name, Values } from '../config/definitions.ts';
import { type ChangeFlags, changeOptions, installedLayout, installedSources, sayOutcome } from './changing.ts';
import { say } from './output.ts';
import { EXIT, readAssignments, settingOf, UsageError } from './shared.ts';

export const set = (options: ChangeFlags, assignments: string[]): Promise<number> =>
  store(options, readAssignments(assignments));

export const unset = (options: ChangeFlags, names: string[]): Promise<number> =>
  store(options, { flags: {}, without: names.map(settingOf) });

async function store(
  options: ChangeFlags & { config?: string; set?: string[] },
  edits: { flags: Values; without: Name[] },
): Promise<number> {
  if (options.config || options.set)
    throw new UsageError('this changes the installed settings, so it takes neither --config nor --set');
  const layout = installedLayout(options);
  const request = () => ({ layout, sources: { ...installedSources(layout), ...edits } });
  const outcome = await change(layout, changeOptions(options, 'if needed'), request);
  const { values, differences } = outcome.plan;
  for (const name of Object.keys(edits.flags) as Name[])
    if (!values[name] && !name.endsWith('_STRING')) say(`${name} is not stored, as the service would not use it.`);
  if (differences.length === 0) say('No setting differs from what was stored.');
  sayOutcome(outcome);
  return EXIT.ok;
}
