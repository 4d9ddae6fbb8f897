import { change } from '../change/change.ts';
import { entryAt } from '../system/files.ts';
import {
  type ChangeFlags,
  changeOptions,
  exitCodeOf,
  installedLayout,
  installedSources,
  sayOutcome,
} from './changing.ts';

export async function run(options: ChangeFlags): Promise<number> {
  const layout = installedLayout(options);
  const outcome = await change(layout, changeOptions(options, 'always'), () => {
    if (!entryAt(layout.plist)) throw new Error('the service has been removed; run `anka-auth-proxy install`');
    return { layout, sources: installedSources(layout) };
  });
  sayOutcome(outcome);
  return exitCodeOf(outcome);
}
