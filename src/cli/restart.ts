import { change } from '../change/change.ts';
import { entryAt } from '../change/files.ts';
import { type ChangeFlags, installedLayout, installedSources, mannerOf, sayOutcome } from './changing.ts';
import { EXIT } from './shared.ts';

export async function run(options: ChangeFlags): Promise<number> {
  const layout = installedLayout(options);
  const outcome = await change(layout, mannerOf(options, 'always'), () => {
    if (!entryAt(layout.plist)) throw new Error('the service has been removed; run `anka-auth-proxy install`');
    return { layout, sources: installedSources(layout) };
  });
  sayOutcome(outcome);
  return outcome.health?.ready ? EXIT.ok : EXIT.failed;
}
